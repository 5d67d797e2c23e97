"""Planning with what the scheduler and admission would refuse."""

import json
from pathlib import Path

import kubernetes_validate
import pytest

from chainfit import InputError, load_chains, plan
from chainfit.consolidation import drain
from chainfit.model.kubernetes import NETWORKS
from chainfit.model.pod_template import BOOLEAN_FIELDS
from chainfit_adapters.kubernetes.observing.snapshot import snapshot_from_objects
from chainfit_adapters.kubernetes.rendering.deployment import revision_of
from tests.adapters.kubernetes.samples import (
    HELPER,
    chain,
    container,
    deployed,
    function,
    named,
    node,
    observed,
    pod,
    rendered,
)
from tests.builders import settings

ZONE = "topology.kubernetes.io/zone"
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
ZONED = [node(f"n{zone}", labels={ZONE: zone, "disks": str(n)}) for n, zone in enumerate("abc")]


def item(kind, name, namespace=None, labels=None, annotations=None, **body):
    metadata = {"name": name, "namespace": namespace, "labels": labels, "annotations": annotations}
    return {"kind": kind, "metadata": metadata, **body}


def template(metadata=None, **spec):
    return {"podTemplate": {"metadata": metadata or {}, "spec": spec}}


def foreign(name, on, namespace="edge", metadata=None, cpu="0", **spec):
    made = pod(name, on, {"namespace": namespace, **(metadata or {})}, cpu=cpu)
    made["spec"] |= spec
    return made


def decide(objects, *functions, **spec):
    return plan(observed(objects), [chain(*functions, **spec)]).decisions[0]


def allowed(objects, subject):
    """The nodes on which the planner would put the function, each tried as the only open one."""
    nodes = named(objects, "Node")
    others = [entry for entry in objects if entry["kind"] != "Node"]

    def fits_on(name):
        closed = [
            n if k == name else n | {"spec": {"unschedulable": True}} for k, n in nodes.items()
        ]
        return decide([*closed, *others], subject).placement

    return [name for name in nodes if fits_on(name)]


def resources(objects, *functions, **spec):
    """Of the own container of each pod."""
    result = plan(observed(objects), [chain(*functions, **spec)])
    assert not result.rejected, result.rejected[0].rejection
    pods = (d["spec"]["template"]["spec"] for d in named(rendered(result), "Deployment").values())
    return [spec["containers"][0]["resources"] for spec in pods]


def reason(objects, *functions, **spec):
    return decide(objects, *functions, **spec).rejection.reason


# Volumes


def mounting(**fields):
    volumes = [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]
    return function("cache", kubernetes=template(volumes=volumes), **fields)


def claim(mode="ReadWriteMany", annotations=None, **spec):
    spec = {"accessModes": [mode], "resources": {"requests": {"storage": "5Gi"}}, **spec}
    return item("PersistentVolumeClaim", "data", "edge", annotations=annotations, spec=spec)


def volume(name, *terms, labels=None, size="10Gi", **spec):
    spec |= {"accessModes": ["ReadWriteMany"], "capacity": {"storage": size}}
    if terms:
        spec["nodeAffinity"] = {"required": {"nodeSelectorTerms": list(terms)}}
    return item("PersistentVolume", name, labels=labels, spec=spec)


def term(key, operator, *values):
    return {"matchExpressions": [{"key": key, "operator": operator, "values": list(values)}]}


def storage_class(**fields):
    return item("StorageClass", "fast", **{"volumeBindingMode": "WaitForFirstConsumer", **fields})


IN_B = [{"matchLabelExpressions": [{"key": ZONE, "values": ["b"]}]}]
DEFAULT = {"storageclass.kubernetes.io/is-default-class": "true"}


@pytest.mark.parametrize(
    ("bound", "nodes"),
    [
        (volume("pv"), ["na", "nb", "nc"]),
        (volume("pv", term(ZONE, "In", "b")), ["nb"]),
        (volume("pv", term(ZONE, "In", "a"), term("disks", "Gt", "1")), ["na", "nc"]),
        (volume("pv", term(ZONE, "NotIn", "a"), {}), ["nb", "nc"]),
        (volume("pv", labels={ZONE: "a__c"}), ["na", "nc"]),
        (volume("pv", labels={"failure-domain.beta.kubernetes.io/zone": "c"}), ["nc"]),
    ],
)
def test_a_function_runs_where_its_volume_can_be_reached(bound, nodes):
    assert allowed([*ZONED, claim(volumeName="pv"), bound], mounting()) == nodes


@pytest.mark.parametrize(
    ("objects", "nodes"),
    [
        ([claim(storageClassName="fast"), storage_class(allowedTopologies=IN_B)], ["nb"]),
        ([claim(), storage_class(allowedTopologies=IN_B, annotations=DEFAULT)], ["nb"]),
        ([claim(), storage_class(allowedTopologies=IN_B)], ["na", "nb", "nc"]),
        ([claim(annotations={"volume.kubernetes.io/selected-node": "nc"})], ["nc"]),
        (
            [
                claim(storageClassName="fast"),
                storage_class(provisioner="kubernetes.io/no-provisioner"),
                volume("small", term(ZONE, "In", "a"), storageClassName="fast", size="1Gi"),
                volume(
                    "taken", term(ZONE, "In", "b"), storageClassName="fast", claimRef={"name": "x"}
                ),
                volume("other", term(ZONE, "In", "b"), storageClassName="slow"),
                volume("free", term(ZONE, "In", "c"), storageClassName="fast"),
            ],
            ["nc"],
        ),
    ],
)
def test_an_unbound_claim_goes_where_it_can_get_a_volume(objects, nodes):
    assert allowed([*ZONED, *objects], mounting()) == nodes


def test_a_zone_label_does_not_bind_a_node_that_is_in_no_zone():
    zoned = [claim(volumeName="pv"), volume("pv", labels={ZONE: "a"})]
    assert allowed([*ZONED, node("plain"), *zoned], mounting()) == ["na", "plain"]


def test_a_local_volume_must_offer_the_access_that_is_claimed():
    local = storage_class(provisioner="kubernetes.io/no-provisioner")
    free = volume("free", term(ZONE, "In", "c"), storageClassName="fast")
    wanted = claim("ReadOnlyMany", storageClassName="fast")
    assert "can be had nowhere" in reason([*ZONED, local, free, wanted], mounting())


def test_an_ephemeral_volume_goes_where_its_class_can_make_one():
    source = {"volumeClaimTemplate": {"spec": {"storageClassName": "fast"}}}
    subject = function("cache", kubernetes=template(volumes=[{"name": "a", "ephemeral": source}]))
    assert allowed([*ZONED, storage_class(allowedTopologies=IN_B)], subject) == ["nb"]


def test_a_claim_for_one_node_keeps_its_function_whole_and_where_it_is_mounted():
    once = claim("ReadWriteOnce", volumeName="pv")
    user = foreign("backup", "nb", volumes=[{"persistentVolumeClaim": {"claimName": "data"}}])
    assert allowed([*ZONED, once, user], mounting()) == ["nb"]
    assert allowed([*ZONED, claim(volumeName="pv"), user], mounting()) == ["na", "nb", "nc"]
    assert "claim data" in reason([*ZONED, once], mounting(cpu=12, maxInstances=2))
    assert allowed([*ZONED, claim("ReadWriteOncePod"), user], mounting()) == []
    failed = node("nb", ready="Unknown")
    assert decide([ZONED[0], failed, once, user], mounting()).placement


def test_a_rejection_names_the_volume_and_an_unseen_claim_gets_a_note():
    far = [claim(volumeName="pv"), volume("pv", term(ZONE, "In", "z"))]
    assert f"claim data needs {ZONE}=z" in reason([*ZONED, *far], mounting())
    assert any(
        "claim data, which chainfit cannot see" in n for n in decide(ZONED, mounting()).notes
    )


def test_devices_claimed_through_dra_get_a_note():
    subject = function("a", kubernetes=template(resourceClaims=[{"name": "nic"}]))
    assert any("through DRA" in note for note in decide(ZONED, subject).notes)


# Other pods' anti-affinity


@pytest.mark.parametrize(
    ("namespace", "stated", "nodes"),
    [
        ("edge", {}, ["nc"]),
        ("other", {}, ["na", "nb", "nc"]),
        ("other", {"namespaces": ["edge"]}, ["nc"]),
        ("other", {"namespaceSelector": {}}, ["nc"]),
        ("other", {"namespaceSelector": {"matchLabels": {"team": "net"}}}, ["nc"]),
        ("edge", {"namespaceSelector": {"matchLabels": {"team": "web"}}}, ["na", "nb", "nc"]),
        ("edge", {"topologyKey": "disks"}, ["nb", "nc"]),
        ("edge", {"topologyKey": "absent"}, ["na", "nb", "nc"]),
        ("edge", {"labelSelector": None}, ["na", "nb", "nc"]),
        ("edge", {"labelSelector": {"matchLabels": {"tier": "web"}}}, ["na", "nb", "nc"]),
        ("edge", {"labelSelector": {"matchLabels": {"chainfit.io/function": "nat"}}}, ["nc"]),
        ("edge", {"labelSelector": term("app", "NotIn", "database")}, ["nc"]),
    ],
)
def test_the_anti_affinity_of_a_running_pod_closes_its_domain(namespace, stated, nodes):
    cluster = [ZONED[0], node("nb", labels={ZONE: "a", "disks": "1"}), ZONED[2]]
    repels = {"labelSelector": {"matchLabels": {"tier": "network"}}, "topologyKey": ZONE, **stated}
    database = foreign("db", "na", namespace, affinity={"podAntiAffinity": {REQUIRED: [repels]}})
    edge = item("Namespace", "edge", labels={"team": "net"})
    subject = function("nat", kubernetes=template({"labels": {"tier": "network"}}))
    assert allowed([*cluster, database, edge], subject) == nodes


def test_anti_affinity_may_select_shared_instances():
    repels = {"labelSelector": {"matchLabels": {"chainfit.io/shared": "true"}}, "topologyKey": ZONE}
    objects = [*ZONED, foreign("db", "na", affinity={"podAntiAffinity": {REQUIRED: [repels]}})]
    assert allowed(objects, function("nat", shared=True)) == ["nb", "nc"]
    assert allowed(objects, function("nat")) == ["na", "nb", "nc"]


# Operating systems, runtime classes and namespaces

SYSTEMS = [node(name, labels={"kubernetes.io/os": name}) for name in ("linux", "windows")]


def runtime_class(**fields):
    return item("RuntimeClass", "special", **fields)


@pytest.mark.parametrize(
    ("fields", "nodes"),
    [
        ({}, ["linux"]),
        ({"hostSelector": {"kubernetes.io/os": "windows"}}, ["windows"]),
        ({"kubernetes": template(os={"name": "windows"})}, ["windows"]),
        ({"kubernetes": template(runtimeClassName="special")}, ["windows"]),
    ],
)
def test_windows_nodes_are_used_only_when_asked_for(fields, nodes):
    special = runtime_class(scheduling={"nodeSelector": {"kubernetes.io/os": "windows"}})
    assert allowed([*SYSTEMS, special], function("nat", **fields)) == nodes


def test_the_node_selector_of_a_namespace_is_honoured():
    selector = {"scheduler.alpha.kubernetes.io/node-selector": f"{ZONE}=c"}
    assert allowed([*ZONED, item("Namespace", "edge", annotations=selector)], function("a")) == [
        "nc"
    ]


# LimitRanges


def limited(kind="Container", namespace="edge", **entry):
    ranged = item("LimitRange", "sizes", namespace, spec={"limits": [{"type": kind, **entry}]})
    return [node("n1", 16), node("n2", 16), ranged]


def cpu_requests(objects, *functions):
    return [found["requests"]["cpu"] for found in resources(objects, *functions)]


def test_a_function_is_split_to_stay_under_a_limit_range():
    large = function("firewall", 6, maxInstances=4)
    assert cpu_requests(limited(max={"cpu": "2"}), large) == ["2"] * 3
    assert cpu_requests(limited(default={"cpu": "3"}), large) == ["3"] * 2
    assert cpu_requests(limited(namespace="other", max={"cpu": "2"}), large) == ["6"]
    bursting = large | {"kubernetes": {"limits": {"cpu": 8}}}
    assert cpu_requests(limited(default={"cpu": "3"}), bursting) == ["6"]
    assert "LimitRange sizes" in reason(limited(max={"cpu": "1"}), large)


def test_a_limit_range_for_pods_counts_the_sidecars():
    sidecar = {"name": "tap", "image": "tap", "resources": {"limits": {"cpu": 1}}}
    options = {"limits": {"cpu": 1}, **template(containers=[sidecar])}
    large = function("firewall", 6, maxInstances=4, kubernetes=options)
    assert cpu_requests(limited("Pod", max={"cpu": "3"}), large) == ["2"] * 3
    assert "set kubernetes.limits" in reason(limited("Pod", max={"cpu": "3"}), function("a"))


def test_requests_rise_to_the_least_that_a_limit_range_allows():
    assert cpu_requests(limited(min={"cpu": "750m"}), function("a")) == ["750m"]
    assert cpu_requests(limited("Pod", min={"cpu": "750m"}), function("a")) == ["750m"]
    ratio = limited(default={"cpu": "3"}, maxLimitRequestRatio={"cpu": "1.5"})
    assert cpu_requests(ratio, function("a")) == ["2"]


def test_what_no_split_can_mend_is_refused_with_the_limit_range():
    hungry = function("a", maxInstances=4, perInstance={"memory": "2Gi"})
    assert "at most 1Gi memory" in reason(limited(max={"memory": "1Gi"}), hungry)
    small = function("a", kubernetes=template(containers=[container("tap", cpu="10m")]))
    assert "tap requests at least 0.1 CPU" in reason(limited(min={"cpu": "100m"}), small)
    assert "at most 2 times" in reason(limited(maxLimitRequestRatio={"cpu": "2"}), function("a"))


# Overhead

SANDBOX = runtime_class(overhead={"podFixed": {"cpu": "500m"}})
SANDBOXED = function("a", 1, kubernetes=template(runtimeClassName="special"))


def test_what_admission_adds_takes_room_but_is_not_requested():
    assert decide([node("n1", "1499m"), SANDBOX], SANDBOXED).rejection
    assert resources([node("n1", "1500m"), SANDBOX], SANDBOXED) == [{"requests": {"cpu": "1"}}]

    defaults = limited(defaultRequest={"cpu": "200m", "memory": "1Gi"})
    subject = function("a", 1, kubernetes=template(containers=[container("exporter")]))
    (instance,) = decide(defaults, subject).placement.instances
    assert instance.resources == {"cpu": 1200, "memory": 2**31}
    assert resources(defaults, subject) == [{"requests": {"cpu": "1"}}]

    subject = function("a", "100m", kubernetes=template(initContainers=[container("setup")]))
    (instance,) = decide(defaults, subject).placement.instances
    assert instance.resources == {"cpu": 200, "memory": 2**30}


@pytest.mark.parametrize("known_at_first", [[], [SANDBOX]])
def test_a_change_in_overhead_restarts_nothing(known_at_first):
    objects = deployed(chain(SANDBOXED, function("b")), onto=[node("n1"), *known_at_first])
    objects.append(runtime_class(overhead={"podFixed": {"cpu": "700m"}}))
    assert observed(objects, complete=True).chains[0].ready
    edited = plan(observed(objects), [chain(SANDBOXED, function("b", 1))])
    assert edited.decisions[0].restarts == ("web-b-0",)
    before, after = (named(made, "Deployment")["web-a-0"] for made in (objects, rendered(edited)))
    assert revision_of(before) == revision_of(after)


# Limits and the Guaranteed class


def test_limits_may_exceed_requests_and_never_fall_below_them():
    nodes = [node("n1", 4)]
    small = function("a", 1, perInstance={"memory": "1Gi"}, kubernetes={"limits": {"cpu": 8}})
    large = function("b", 3, perInstance={"memory": "1Gi"})
    limits = {"limits": {"cpu": 2, "memory": "2Gi"}}
    assert resources(nodes, small, large, kubernetes=limits) == [
        {"requests": {"cpu": "1", "memory": "1Gi"}, "limits": {"cpu": "8", "memory": "2Gi"}},
        {"requests": {"cpu": "3", "memory": "1Gi"}, "limits": {"cpu": "3", "memory": "2Gi"}},
    ]
    assert any("limit of b rises" in n for n in decide(nodes, large, kubernetes=limits).notes)


def test_a_limit_without_a_request_takes_room():
    subject = function("a", kubernetes={"limits": {"memory": "65Gi"}})
    assert "memory" in reason([node("n1")], subject)


def test_a_new_limit_restarts_the_function():
    before = chain(function("a", kubernetes={"limits": {"cpu": 1}}))
    after = function("a", kubernetes={"limits": {"cpu": 2}})
    assert decide(deployed(before), after).restarts == ("web-a-0",)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"limits": {"example.com/vf": 1}}, "perInstance"),
        ({"limits": {"cpu": 0}}, "above zero"),
        ({"limits": {"cpu": 1}, "guaranteed": True}, "keep one"),
    ],
)
def test_impossible_limits_are_bad_input(options, advice):
    with pytest.raises(InputError, match=advice):
        chain(function("a", kubernetes=options))


def guaranteed(cpu, options=None, **fields):
    options = {"guaranteed": True, **(options or {})}
    return function(
        "router", cpu, **{"perInstance": {"memory": "1Gi"}, **fields}, kubernetes=options
    )


def test_a_function_with_whole_cpus_is_split_into_whole_cpus():
    nodes = [node(f"n{n}", "1500m") for n in range(4)]
    assert cpu_requests(nodes, guaranteed(4, maxInstances=4)) == ["1"] * 4
    assert cpu_requests(nodes, guaranteed("500m")) == ["500m"]
    assert cpu_requests(nodes, guaranteed("2500m", minInstances=2)) == ["1250m"] * 2


def test_a_guaranteed_function_does_not_inherit_the_chain_s_limits():
    (found,) = resources([node("n1")], guaranteed(1), kubernetes={"limits": {"cpu": 4}})
    assert found["limits"] == found["requests"]


@pytest.mark.parametrize(
    ("subject", "cause"),
    [
        (guaranteed(1), None),
        (guaranteed(1, perInstance={}), "no memory"),
        (guaranteed(1, template(containers=[container("exporter", cpu="1")])), "exporter"),
        (guaranteed(1, template(initContainers=[container("setup")])), "setup"),
    ],
)
def test_a_pod_that_will_not_be_guaranteed_gets_a_note(subject, cause):
    notes = [note for note in decide([node("n1")], subject).notes if "Guaranteed" in note]
    assert [cause in note for note in notes] == ([True] if cause else [])


@pytest.mark.parametrize(("amount", "advice"), [(2, "write 2Gi"), ("1536Mi", "write 2Gi")])
def test_a_part_of_a_huge_page_is_refused(amount, advice):
    nodes = [node("n1", **{"hugepages-1Gi": "8Gi"})]
    assert advice in reason(nodes, function("a", perInstance={"hugepages-1Gi": amount}))
    assert decide(nodes, function("a", perInstance={"hugepages-1Gi": "2Gi"})).placement


# Addresses, networks and ports

UPLINK = {"annotations": {NETWORKS: json.dumps([{"name": "uplink", "ips": ["192.0.2.10/24"]}])}}


def test_a_static_address_goes_to_one_pod_only():
    def gateway(name="gateway", **fields):
        return function(name, kubernetes=template(UPLINK), **fields)

    assert decide(ZONED, gateway(maxInstances=2)).placement
    assert "192.0.2.10" in reason(ZONED, gateway(cpu=12, maxInstances=2))
    assert "192.0.2.10" in reason(ZONED, gateway(minInstances=2))
    assert "192.0.2.10" in reason(ZONED, gateway(), gateway("second"))
    assert "pod edge/old has" in reason([*ZONED, foreign("old", "na", metadata=UPLINK)], gateway())
    assert decide([*ZONED, foreign("old", "na", "other", UPLINK)], gateway()).placement


@pytest.mark.parametrize(
    ("subject", "others", "restart_overlaps"),
    [
        (function("a", kubernetes=template(UPLINK)), [], False),
        (mounting(), [claim("ReadWriteOncePod", volumeName="pv")], False),
        (mounting(), [claim("ReadWriteOnce", volumeName="pv")], True),
    ],
)
def test_two_copies_never_hold_what_only_one_may_have(subject, others, restart_overlaps):
    for strategy in ("surge", "recreate"):
        stated = subject | {"updateStrategy": strategy}
        objects = deployed(chain(stated), onto=[*ZONED, *others])
        (instance,) = observed(objects).chains[0].instances
        upgrade = decide(objects, stated | {"image": "new"})
        drained = drain(observed(objects), instance.host)
        if strategy == "recreate":
            assert bool(upgrade.placement.recreated) != restart_overlaps
            assert drained.migrations[0].placements[0].recreated == {instance.name}
        else:
            assert restart_overlaps or "recreate" in upgrade.rejection.remedy
            assert "cannot both have" in drained.blocked[0].reason
            failed = node(instance.host, ready="Unknown")
            assert decide([*objects, failed], stated).placement.instances[0].host != instance.host


@pytest.mark.parametrize(
    "annotations",
    [
        {NETWORKS: json.dumps([{"name": "uplink", "mac": "02:00:00:00:00:01"}])},
        {"cni.projectcalico.org/ipAddrs": '["192.0.2.1"]'},
    ],
)
def test_other_kinds_of_static_address_count_too(annotations):
    subject = function("a", minInstances=2, kubernetes=template({"annotations": annotations}))
    assert "only one pod can have the static address" in reason(ZONED, subject)


@pytest.mark.parametrize(
    ("second_namespace", "shared", "placed"),
    [("edge", False, 1), ("edge", True, 2), ("another", False, 2)],
)
def test_two_chains_of_one_plan_do_not_get_one_address(second_namespace, shared, placed):
    subject = function("a", shared=shared, kubernetes=template(UPLINK))
    wanted = [chain(subject, name="first"), chain(subject, name="next", namespace=second_namespace)]
    result = plan(observed(ZONED), wanted)
    assert len(result.placements) == placed
    for decision in result.rejected:
        assert "static address" in decision.rejection.reason
        assert "the chain edge/first has" in decision.rejection.reason


def test_networks_never_replace_a_function_s_own_annotation_in_silence():
    own = function("a", kubernetes=template(UPLINK))
    assert "both" in reason(ZONED, own, kubernetes={"networks": ["management"]})
    overriding = function("a", kubernetes={"networks": ["radio"]})
    assert decide(ZONED, overriding, kubernetes=template(UPLINK)).placement


def test_pods_in_the_node_s_network_take_the_ports_they_listen_on():
    options = template(hostNetwork=True)
    both = decide(ZONED, function("a"), function("b"), kubernetes=options).placement
    assert len({instance.host for instance in both.instances}) == 2
    split = function("a", minInstances=2, kubernetes={"ports": [{"containerPort": 53}]})
    balanced = decide(ZONED, split, balancer=HELPER, kubernetes=options).placement
    assert len({instance.host for instance in balanced.instances}) == 3


# Expendable pods


def test_placeholders_give_way_but_only_where_nothing_else_is_free():
    holder = foreign("reserve", "na", cpu="7", priority=-10)
    work = foreign("shop", "nb", cpu="5", priority=0)
    objects = [*ZONED[:2], holder, work]
    assert decide(objects, function("a", 4)).placement.instances[0].host == "na"
    assert decide(objects, function("a", 3)).placement.instances[0].host == "nb"
    assert observed(objects).substrate.host_named["na"].occupied
    strict = settings(kubernetes={"expendableBelow": -10})
    assert snapshot_from_objects(objects, strict).usage["na"]["cpu"] == 7000


@pytest.mark.parametrize("fields", [{"value": -10}, {"value": 5, "preemptionPolicy": "Never"}])
def test_a_pod_that_cannot_preempt_needs_room_beside_placeholders(fields):
    holder = foreign("reserve", "na", cpu="7", priority=-10)
    objects = [ZONED[0], holder, item("PriorityClass", "meek", **fields)]
    options = template(priorityClassName="meek")
    assert "cannot preempt" in reason(objects, function("a", 2, kubernetes=options))
    assert decide(objects, function("a", 1, kubernetes=options)).placement


# How a podTemplate is read


def test_each_field_decides_what_an_unquoted_value_means(tmp_path):
    (tmp_path / "edge.yaml").write_text("""
apiVersion: chainfit.io/v1alpha1
kind: ServiceChain
metadata: {name: edge}
spec:
  bandwidth: 1Mbps
  functions:
    - name: a
      image: a
      cpu: 1
      kubernetes:
        podTemplate:
          metadata: {creationTimestamp: null, labels: {readOnly: yes}, annotations: }
          spec:
            hostNetwork: yes
            affinity: {nodeAffinity: {}}
            nodeSelector: {}
            tolerations: []
            containers:
              - {name: function, resources: {}, securityContext: {privileged: Off, runAsUser: 7}}
              - {name: b, image: b, args: [1.10, no], env: [{name: PORT, value: 8080}]}
""")
    (read,) = load_chains(tmp_path / "edge.yaml")
    main = {"name": "function", "securityContext": {"privileged": False, "runAsUser": 7}}
    variables = [{"name": "PORT", "value": "8080"}]
    sidecar = {"name": "b", "image": "b", "args": ["1.10", "no"], "env": variables}
    assert read.spec.functions[0].kubernetes.pod_template == {
        "metadata": {"labels": {"readOnly": "yes"}},
        "spec": {"hostNetwork": True, "containers": [main, sidecar]},
    }


def test_the_boolean_fields_are_those_of_the_current_schema():
    schemas = Path(kubernetes_validate.__file__).with_name("kubernetes-json-schema")
    definitions = json.loads((max(schemas.iterdir()) / "_definitions.json").read_text())["$defs"]

    def booleans(name):
        for field, schema in definitions[name].get("properties", {}).items():
            if inner := schema.get("items", schema).get("$ref"):
                yield from booleans(inner.rpartition("/")[2])
            elif "boolean" in schema.get("type", ()):
                yield field

    assert set(booleans("io.k8s.api.core.v1.PodSpec")) == BOOLEAN_FIELDS
