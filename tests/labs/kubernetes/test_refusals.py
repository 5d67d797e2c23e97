"""Whatever the scheduler, the kubelet or a quota refuses, chainfit learns of it."""

import json

import pytest

import chainfit
from chainfit.adapter import HostRefusedError
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Quota
from chainfit_adapters.kubernetes.client.api import NODE, POD, Kind
from chainfit_adapters.transfer import ApiError
from tests.adapters.kubernetes.samples import function
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.fake_kubelet import REJECTION
from tests.labs.kubernetes.steps import IMPATIENT, applied, chain, hosts_of, move_of, planned
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

PROMPT = Settings.model_validate({"kubernetes": {"scheduleTimeout": "0"}})
QUOTA = Kind("ResourceQuota", "v1", "resourcequotas")


def test_the_kubelets_first_refusal_ends_the_attempt(cluster):
    cluster.add_node("n1")
    cluster.kubelet.refusing.add("n1")
    subject = chain(cluster, function("a"))
    never = Settings.model_validate({"kubernetes": {"scheduleTimeout": "1h"}})
    with pytest.raises(HostRefusedError, match=f"TopologyAffinityError: {REJECTION}") as failure:
        cluster.adapter(never).apply(planned(cluster, subject).placement)
    assert [refusal[:3] for refusal in failure.value.refusals] == [(subject.key, "a", "n1")]
    assert cluster.versions() == {}


def test_an_apply_tries_another_node_after_a_refusal(cluster):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    subject = chain(cluster, function("a"))
    favourite = planned(cluster, subject).placement.instances[0].host
    cluster.kubelet.refusing.add(favourite)
    assert applied(cluster, subject).instances[0].host != favourite


@pytest.mark.parametrize("by", ["kubelet", "scheduler"])
def test_a_refusal_that_comes_later_is_observed_and_repaired_elsewhere(cluster, by):
    cluster.add_node("n1")
    subject = chain(cluster, function("a"))
    applied(cluster, subject)
    cluster.add_node("n2")
    if by == "kubelet":
        cluster.kubelet.refusing.add("n1")
    else:
        cluster.patch_node("n1", {"spec": {"taints": [{"key": "x", "effect": "NoSchedule"}]}})
    cluster.kubectl("delete", "pods", "--all", "--wait=false")
    adapter = cluster.adapter(PROMPT)
    watched = adapter.watched(lambda urgent: None, lambda writing: None)
    try:
        for observer in (adapter, watched):
            (refusal,) = eventually(lambda observer=observer: observer.observe().refusals)
            assert (refusal.function, refusal.host) == ("a", "n1")
    finally:
        watched.close()
    words = REJECTION if by == "kubelet" else "that the pod didn't tolerate"
    assert words in adapter.observe().warnings[-1]
    assert hosts_of(applied(cluster, subject)) == {"web-a-0": "n2"}


def test_a_restart_that_has_no_room_is_reported_and_blocks_nothing(cluster):
    def version(image):
        return chain(cluster, function("a", cpu="3"), function("b", cpu="100m", image=image))

    cluster.add_node("n1", cpu=4)
    applied(cluster, version("b:1"))
    gaps = Gaps(cluster)
    cluster.kubectl("rollout", "restart", "deployment/web-a-0")
    adapter = cluster.adapter(PROMPT)
    warning = eventually(lambda: (seen := adapter.observe()).refusals and seen.warnings[-1])
    assert "cannot finish" in warning and "Insufficient cpu" in warning

    outcome = chainfit.apply(adapter, [version("b:2")])
    assert not outcome.failures
    cluster.add_node("n2", cpu=4)
    adapter.migrate(move_of(outcome.plan.placements[0], "web-a-0"))
    eventually(lambda: len(cluster.ours(POD)) == 2)
    assert (cluster.running()["web-a-0"], gaps.found()) == ("n2", set())


@pytest.mark.parametrize("strategy", ["surge", "recreate"])
def test_a_drain_knows_of_a_quota_without_room_for_a_second_pod(cluster, strategy):
    cluster.add_node("n1")
    applied(cluster, chain(cluster, function("a", cpu="1"), updateStrategy=strategy))
    cluster.add_node("n2")
    hard = {"requests.cpu": "1500m"}
    cluster.create(QUOTA, {"metadata": {"name": "tight"}, "spec": {"hard": hard}})
    seen = Quota(cluster.namespace, "tight", {"cpu": 500})
    eventually(lambda: seen in cluster.adapter().observe().quotas)
    if strategy == "surge":
        result = cluster.chainfit("drain", "n1", "-o", "json", status=3)
        assert "tight" in json.dumps(json.loads(result.stdout))
    else:
        cluster.chainfit("drain", "n1", "--apply")
        assert cluster.running() == {"web-a-0": "n2"}


def test_an_internal_error_after_every_write_undoes_nothing(cluster):
    cluster.add_node("n1")
    applied(cluster, chain(cluster, function("a"), function("b")))
    placement = planned(
        cluster, chain(cluster, function("a", image="a:2"), function("c"))
    ).placement
    adapter = cluster.adapter()
    send = adapter.api._send
    failed = []

    def fail_once(method, target, payload, *rest):
        answer = send(method, target, payload, *rest)
        if method != "GET" and (target, payload) not in failed:
            failed.append((target, payload))
            raise ApiError("etcdserver: leader changed", 500)
        return answer

    adapter.api._send = fail_once
    adapter.apply(placement)
    assert len(failed) > 4
    assert (cluster.running(), adapter.observe().warnings) == (hosts_of(placement), ())


def test_an_unready_instance_that_a_change_does_not_touch_does_not_undo_it(cluster):
    def version(image):
        return chain(cluster, function("a", cpu="1", image=image), function("b"), spread="host")

    for name in ("n1", "n2"):
        cluster.add_node(name)
    cluster.kubelet.stalled.add(hosts_of(applied(cluster, version("a:1")))["web-b-0"])
    cluster.kubectl("delete", "pods", "-l", "chainfit.io/function=b")
    failures = chainfit.apply(cluster.adapter(IMPATIENT), [version("a:2")]).failures
    assert "web-b-0" in str(failures)
    assert cluster.ready_pods()["web-a-0"]["spec"]["containers"][0]["image"] == "a:2"


def test_a_released_node_that_an_autoscaler_removes_is_not_taken_back(cluster):
    cluster.add_node("n1")
    adapter = cluster.adapter()
    adapter.release_host("n1", cordon=True)
    taint = {"key": "ToBeDeletedByClusterAutoscaler", "effect": "NoSchedule"}
    cluster.patch_node("n1", {"spec": {"taints": [taint]}})
    adapter.restore_host("n1")
    (host,) = adapter.observe().substrate.hosts
    assert (host.released, host.draining) == (False, True)
    assert cluster.api.get(NODE, "", "n1")["spec"]["unschedulable"]


def test_without_its_label_a_released_node_is_the_administrators(cluster):
    cluster.add_node("n1")
    adapter = cluster.adapter()
    adapter.release_host("n1", cordon=True)
    cluster.kubectl("label", "node", "n1", "chainfit.io/released-")
    (decision,) = chainfit.apply(adapter, [chain(cluster, function("a"))]).plan.decisions
    assert decision.rejection
    assert cluster.api.get(NODE, "", "n1")["spec"]["unschedulable"]
