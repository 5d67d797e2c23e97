from copy import deepcopy

import pytest

from chainfit.errors import InputError
from chainfit.planner import plan
from chainfit_adapters.kubernetes.objects import RECORD, RELEASED, is_ours, seconds
from chainfit_adapters.kubernetes.observing.cache import ObservationCache
from chainfit_adapters.kubernetes.observing.snapshot import Cluster, snapshot_from_objects
from chainfit_adapters.kubernetes.rendering.deployment import pin, pin_of
from tests.adapters.kubernetes.samples import (
    chain,
    container,
    deployed,
    function,
    named,
    node,
    observed,
    pod,
    pod_of,
)
from tests.builders import settings

WEB = chain(function("firewall"), function("nat", cpu="1"))


def only_host(*objects, **options):
    (host,) = observed(objects, **options).substrate.hosts
    return host


def states(objects):
    (placement,) = observed(objects, complete=True).chains
    return [instance.state for instance in placement.instances]


def test_finished_and_unbound_pods_take_no_room():
    host = only_host(
        node("n1"),
        pod("running", "n1", cpu="1"),
        pod("leaving", "n1", {"deletionTimestamp": "2020-01-01T00:00:00Z"}, cpu="2"),
        pod("done", "n1", status={"phase": "Succeeded"}, cpu="4"),
        pod("pending", None, status={"phase": "Pending"}, cpu="4"),
        pod("preempting", None, status={"nominatedNodeName": "n1"}, cpu="500m"),
    )
    assert host.used == {"cpu": 3500, "pods": 3}


@pytest.mark.parametrize(
    ("metadata", "occupied"),
    [
        ({}, True),
        ({"ownerReferences": [{"kind": "DaemonSet"}]}, False),
        ({"annotations": {"kubernetes.io/config.mirror": "x"}}, False),
    ],
)
def test_only_ordinary_pods_occupy_a_host(metadata, occupied):
    assert only_host(node("n1"), pod("a", "n1", metadata)).occupied is occupied


REPLICA = {"ownerReferences": [{"kind": "ReplicaSet", "controller": True}], "labels": {"app": "a"}}
SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"


@pytest.mark.parametrize(
    ("metadata", "volume", "allowed", "reschedulable"),
    [
        (REPLICA, None, None, True),
        ({}, None, None, False),
        ({"annotations": {SAFE_TO_EVICT: "true"}}, {"hostPath": {}}, None, True),
        (REPLICA | {"annotations": {SAFE_TO_EVICT: "false"}}, None, None, False),
        (REPLICA | {"annotations": {"karpenter.sh/do-not-disrupt": "true"}}, None, None, False),
        (REPLICA, {"emptyDir": {}}, None, False),
        (REPLICA, {"emptyDir": {"medium": "Memory"}}, None, True),
        (REPLICA, None, 0, False),
        (REPLICA | {"namespace": "kube-system"}, None, None, False),
        (REPLICA | {"namespace": "kube-system"}, None, 1, True),
    ],
)
def test_a_host_is_reschedulable_if_an_autoscaler_would_evict_its_pods(
    metadata, volume, allowed, reschedulable
):
    other = pod("a", "n1", metadata)
    other["spec"]["volumes"] = [{"name": "data", **volume}] if volume else []
    budget = {
        "kind": "PodDisruptionBudget",
        "metadata": {"name": "keep", "namespace": other["metadata"]["namespace"]},
        "spec": {"selector": {"matchLabels": {"app": "a"}}},
        "status": {"disruptionsAllowed": allowed},
    }
    objects = [*deployed(WEB, onto=[node("n1")]), other, *([] if allowed is None else [budget])]
    assert only_host(*objects).reschedulable is reschedulable
    objects[0]["metadata"]["annotations"] = {"karpenter.sh/do-not-disrupt": "true"}
    assert not only_host(*objects).reschedulable


def test_a_node_is_down_only_after_the_grace():
    failed, then = node("n1", ready="Unknown"), seconds("2020-01-01T00:00:00Z")
    early, late = only_host(failed, now=then + 60), only_host(failed, now=then + 301)
    assert (early.schedulable, early.down, late.down) == (False, False, True)
    assert (early.not_ready, late.not_ready) == (True, False)


@pytest.mark.parametrize(
    ("mark", "cordoned", "released"),
    [("cordoned", True, True), ("marked", False, True), ("marked", True, False)],
)
def test_only_our_own_cordon_can_be_lifted(mark, cordoned, released):
    taint = {"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"}
    spec = {"unschedulable": True, "taints": [taint]} if cordoned else {}
    host = only_host(node("n1", labels={RELEASED: mark}, spec=spec))
    assert (host.released, host.schedulable, host.taints) == (released, not cordoned, ())


@pytest.mark.parametrize(
    "broken",
    [
        "text",
        {"kind": "Node"},
        node("n1", cpu="plenty"),
        {"kind": "PriorityClass", "metadata": {"name": "a"}, "value": float("inf")},
        node("n1", spec={"taints": [3]}),
        {"kind": "Pod", "metadata": {"name": "a"}, "spec": {"nodeName": "n1", "containers": 3}},
    ],
)
def test_a_malformed_object_is_bad_input(broken):
    with pytest.raises(InputError, match="is not as Kubernetes writes it"):
        observed([broken])


def test_our_pods_are_counted_once_and_no_object_is_changed():
    objects = deployed(WEB, onto=[node("n1")])
    untouched = deepcopy(objects)
    snapshot = observed(objects, complete=True)
    assert snapshot.usage["n1"] == {"cpu": 1500, "pods": 2}
    assert not snapshot.substrate.hosts[0].occupied
    assert (snapshot.warnings, objects) == ((), untouched)
    assert plan(snapshot, [WEB]).decisions[0].change == "unchanged"


def test_injected_sidecars_and_surplus_pods_are_foreign_usage():
    objects = deployed(WEB, onto=[node("n1")])
    named(objects, "Pod")["web-nat-0-pod"]["spec"]["containers"].append(container(cpu="100m"))
    twin = pod_of(named(objects, "Deployment")["web-firewall-0"], "twin")
    assert only_host(*objects, twin).used == {"cpu": 600, "pods": 1}


def test_our_own_nominated_pod_is_counted_once():
    objects = deployed(chain(function("nat", cpu="1")), onto=[node("n1")])
    waiting = named(objects, "Pod")["web-nat-0-pod"]
    del waiting["spec"]["nodeName"]
    waiting["status"] = {"phase": "Pending", "nominatedNodeName": "n1"}
    assert observed(objects).usage["n1"] == {"cpu": 1000, "pods": 1}
    assert states(objects) == ["waiting"]

    running = pod_of(named(objects, "Deployment")["web-nat-0"], "running")
    assert observed([*objects, running]).usage["n1"] == {"cpu": 2000, "pods": 2}


def test_pods_on_nodes_that_are_not_listed_are_mentioned():
    (warning,) = observed([node("n1"), pod("a", "n7"), pod("b", "n7"), pod("c", "n1")]).warnings
    assert warning.endswith("2 on n7")


def test_pods_without_their_record_are_foreign():
    snapshot = observed(
        [o for o in deployed(WEB, onto=[node("n1")]) if o["kind"] in ("Node", "Pod")]
    )
    assert (snapshot.chains, snapshot.substrate.hosts[0].used["cpu"]) == ((), 1500)


def test_a_dump_with_deployments_alone_shows_the_chain_as_ready():
    objects = [o for o in deployed(WEB) if o["kind"] in ("Node", "Pod", "Deployment")]
    assert observed(objects).chains[0].ready


def test_room_is_promised_to_pods_that_have_not_started():
    objects = [item for item in deployed(WEB, onto=[node("n1")]) if item["kind"] != "Pod"]
    objects.append(pod_of(named(objects, "Deployment")["web-nat-0"], ready=False))
    assert states(objects) == ["waiting", "starting"]
    assert observed(objects).usage["n1"]["cpu"] == 1500


@pytest.mark.parametrize("subject", [WEB, chain(function("monitor", shared=True))])
def test_the_loss_of_any_one_object_shows_as_drift(subject):
    objects = deployed(subject)
    made = [item for item in objects if is_ours(item) and item["kind"] != "Pod"]
    assert len(made) >= 4
    for lost in made:
        found = states([item for item in objects if item is not lost])
        # Only an instance that is really gone may be planned onto another node.
        assert ("missing" if lost["kind"] == "Deployment" else "drifted") in found
        assert lost["kind"] == "Deployment" or "missing" not in found


def test_a_half_finished_move_holds_room_on_both_hosts():
    objects = deployed(chain(function("nat", cpu="1")))
    deployment = named(objects, "Deployment")["web-nat-0"]
    source = pin_of(deployment)
    (target,) = {"n1", "n2"} - {source}
    deployment["spec"]["template"]["spec"]["affinity"] = pin(target)
    snapshot = observed(objects)
    assert snapshot.chains[0].instances[0].host == target
    assert [snapshot.usage[host]["cpu"] for host in (source, target)] == [1000, 1000]
    assert snapshot.substrate.host_named[source].occupied
    assert f"still runs on {source}" in snapshot.warnings[0]


def test_a_damaged_record_gives_way_to_a_copy_or_a_warning():
    objects = deployed(WEB)
    holders = [o for o in objects if RECORD in o["metadata"].get("annotations", {})]
    for holder, text in zip(holders, ("{", "xz:AAAA", '{"format": 99}'), strict=True):
        assert len(observed(objects).chains) == 1
        holder["metadata"]["annotations"][RECORD] = text
    snapshot = observed(objects)
    assert snapshot.chains == ()
    assert "cannot be read" in snapshot.warnings[0]


@pytest.mark.parametrize(
    ("version", "selector", "allowed", "held"),
    [
        ("v1", {"matchLabels": {"chainfit.io/function": "nat"}}, 0, [False, True]),
        ("v1", {"matchLabels": {"chainfit.io/function": "nat"}}, 1, [False, False]),
        (
            "v1",
            {
                "matchExpressions": [
                    {"key": "chainfit.io/function", "operator": "NotIn", "values": ["nat"]}
                ]
            },
            0,
            [True, False],
        ),
        ("v1", {"matchExpressions": [{"key": "absent", "operator": "Exists"}]}, 0, [False, False]),
        ("v1", {}, 0, [True, True]),
        ("v1beta1", {}, 0, [False, False]),
        ("v1", None, 0, [False, False]),
    ],
)
def test_a_spent_budget_holds_the_instances_it_selects(version, selector, allowed, held):
    budget = {
        "apiVersion": f"policy/{version}",
        "kind": "PodDisruptionBudget",
        "metadata": {"name": "keep", "namespace": "edge"},
        "spec": {"selector": selector},
        "status": {"disruptionsAllowed": allowed},
    }
    (placement,) = observed([*deployed(WEB), budget]).chains
    assert [bool(instance.hold) for instance in placement.instances] == held


def test_racks_come_from_the_label_that_the_settings_name():
    labelled = node("n", labels={"topology.kubernetes.io/zone": "zone", "example.com/rack": "rack"})
    chosen = settings(kubernetes={"rackLabel": "example.com/rack"})
    assert only_host(labelled).rack == "zone"
    assert snapshot_from_objects([labelled], chosen).substrate.hosts[0].rack == "rack"


def test_the_controllers_cache_follows_every_change_to_a_node_or_its_pods():
    cache = ObservationCache()
    neighbour = pod("p", "n1", cpu="1")
    for objects in (
        [node("n1"), neighbour],
        [node("n1"), pod("p", "n1", cpu="2")],
        [node("n1", cpu=4), neighbour],
        [node("n1", cpu=4)],
        [node("n2")],
    ):
        cluster = Cluster(settings(), 0, cache)
        cluster.add_all(objects)
        assert cluster.snapshot(complete=False).substrate == observed(objects).substrate
    assert list(cache.hosts) == ["n2"]
