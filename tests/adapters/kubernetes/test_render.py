import json
import re
from pathlib import Path

import pytest
from kubernetes_validate import latest_version, validate

from chainfit.errors import InputError
from chainfit.files.loading import load_chains
from chainfit.planner import plan
from chainfit_adapters.kubernetes.objects import INSTANCE, identity, is_ours, labels_of
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.rendering.deployment import revision_of, size_of
from tests.adapters.kubernetes.samples import (
    HELPER,
    chain,
    container,
    deployed,
    function,
    named,
    node,
    observed,
    parallel_pair,
    rendered,
    variables,
)

EXAMPLES = Path(__file__).parents[3] / "examples"
DEVICES = {"hugepages-1Gi": "16Gi", "intel.com/sriov_n3": 8, "intel.com/sriov_n6": 8}


def reached(objects, service):
    selector = named(objects, "Service")[service]["spec"]["selector"].items()
    pods = named(objects, "Pod").values()
    return {labels_of(pod)[INSTANCE] for pod in pods if selector <= labels_of(pod).items()}


def next_hops(objects, name, chain_name):
    """As the function's image learns them."""
    if (hops := variables(named(objects, "Deployment")[name]).get("CHAINFIT_NEXT_HOPS")) is None:
        return json.loads(named(objects, "ConfigMap")[name]["data"][chain_name])["nextHops"]
    return hops.split(",") if hops else []


def split(name, count):
    return function(name, minInstances=count)


SHAPES = {
    "mesh": chain(split("a", 2), split("b", 3), function("c")),
    "lanes": chain(split("a", 2), split("b", 2), split("c", 3), balancer=HELPER),
    "layer": chain(split("a", 2), *parallel_pair(), function("z"), merger=HELPER, maxDelay="15ms"),
    "layer first": chain(*parallel_pair(), merger=HELPER, maxDelay="15ms"),
    "several helpers": chain(
        function("a", maxInstances=2),
        *(branch | {"maxInstances": 2} for branch in parallel_pair()),
        split("z", 3),
        balancer=HELPER,
        merger=HELPER,
        maxDelay="15ms",
        survives="host",
    ),
    "shared": chain(split("a", 2), function("b", shared=True), function("c")),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_steering_produces_exactly_the_planned_links(shape):
    objects = deployed(SHAPES[shape], onto=[node(f"n{i}") for i in range(4)])
    (placement,) = observed(objects, complete=True).chains
    steered = {
        (instance.name, receiver)
        for instance in placement.instances
        for service in next_hops(objects, instance.name, "web")
        for receiver in reached(objects, service)
    }
    assert steered == {(link.source, link.target) for link in placement.links}
    entries = [name for name in named(objects, "Service") if name.startswith("web-entry-")]
    unfed = {i.name for i in placement.instances} - {link.target for link in placement.links}
    assert set().union(*(reached(objects, entry) for entry in entries)) == unfed
    assert len(entries) == len(placement.stages[0])
    assert placement.ready
    made = [identity(item) for item in objects]
    assert len(set(made)) == len(made)


def test_manifests_pass_the_strict_schemas_of_current_kubernetes():
    examples = load_chains(*(EXAMPLES / f for f in ("tcp-relay.yaml", "mobile-user-plane.yaml")))
    every_feature = chain(
        split("a", 2),
        *parallel_pair(),
        function("z", shared=True, perInstance={"ephemeral-storage": "1Gi"}),
        balancer=HELPER,
        merger=HELPER,
        maxDelay="15ms",
    )
    big = node("n1", 64, {"sriov": "true"}, **DEVICES, **{"ephemeral-storage": "9Gi"})
    a_plan = plan(observed([big]), [*examples, every_feature])
    assert not a_plan.rejected
    for document in rendered(a_plan):
        assert validate(document, latest_version(), strict=True)


@pytest.mark.parametrize(
    "after",
    [
        (function("a"), split("b", 3)),
        (function("a"), function("other", kubernetes={"ports": [{"containerPort": 99}]})),
        (function("a"), function("b", shared=True)),
    ],
)
def test_what_follows_can_change_without_a_restart(after):
    versions = (
        chain(*functions, balancer=HELPER) for functions in ((function("a"), function("b")), after)
    )
    old, new = (named(deployed(version), "Deployment")["web-a-0"] for version in versions)
    assert revision_of(old) == revision_of(new)


def test_a_last_function_that_gains_a_successor_is_planned_as_a_restart():
    running = observed(deployed(chain(function("a", cpu="3")), onto=[node("n1", cpu=4)]))
    assert plan(running, [chain(function("a", cpu="3"), function("b"))]).rejected


def test_pod_templates_stay_as_released():
    """Were this digest to change, an upgrade of chainfit would restart every running pod."""
    objects = deployed(chain(function("a", perInstance={"memory": "1Gi"}), function("b")))
    assert revision_of(named(objects, "Deployment")["web-a-0"]) == "0367c4905d"


def test_names_are_valid_and_never_collide():
    pairs = [("a-b", "c"), ("a", "b-c"), ("a", "entry"), ("a" * 200, "F_1"), ("1.x", "chain")]
    chains = {name: [function(f) for n, f in pairs if n == name] for name, _ in pairs}
    objects = deployed(
        *(chain(*functions, function("z"), name=n) for n, functions in chains.items())
    )
    made = [item for item in objects if is_ours(item) and item["kind"] != "Pod"]
    assert len(named(made, "Deployment")) == len(pairs) + len(chains)
    assert len(observed(objects, complete=True).chains) == len(chains)
    for item in made:
        assert re.fullmatch(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?", identity(item)[1])
        assert all(len(value) <= 63 for value in labels_of(item).values())


def test_a_chain_without_a_namespace_takes_that_of_its_objects():
    made = rendered(plan(observed([node("n1")]), [chain(function("a"), namespace="")]))
    assert not any("namespace" in item["metadata"] for item in made)
    for item in made:
        item["metadata"]["namespace"] = "chosen"
    assert str(observed(made).chains[0].key) == "chosen/web"


def test_a_shared_instance_is_rendered_once_with_a_port_for_each_chain():
    chains = [chain(function("tap", shared=True), function("z"), name=name) for name in "ab"]
    made = rendered(plan(observed([node("n1")]), chains))
    (shared,) = (d for d in made if d["kind"] == "Deployment" and "shared" in identity(d)[1])
    assert size_of(shared) == {"cpu": 1000}
    routes = named(made, "ConfigMap")[identity(shared)[1]]["data"]
    listening = {name: [e["port"] for e in json.loads(routes[name])["listen"]] for name in "ab"}
    assert not set(listening["a"]) & set(listening["b"])
    for name in "ab":
        ports = named(made, "Service")[f"{name}-entry-0"]["spec"]["ports"]
        assert [port["targetPort"] for port in ports] == listening[name]


def test_a_large_plan_fits_its_annotation_twice_over():
    large = chain(*(function(name, cpu="64m", minInstances=64) for name in "abc"))
    objects = deployed(large, onto=[node(f"n{i}") for i in range(4)])
    assert max(len(json.dumps(item)) for item in objects) < 100_000
    assert len(observed(objects).chains[0].links) == 2 * 64 * 64


def test_the_plan_charges_what_the_whole_pod_takes():
    template = {
        "spec": {
            "containers": [container("log", cpu="100m", memory="64Mi")],
            "initContainers": [container("prepare", memory="1Gi")],
        }
    }
    options = {"podTemplate": template, "ports": [{"containerPort": 80, "hostPort": 80}]}
    objects = deployed(chain(function("a", cpu="1", minInstances=2, kubernetes=options)))
    instances = observed(objects).chains[0].instances
    assert {instance.host for instance in instances} == {"n1", "n2"}
    for instance in instances:
        assert instance.resources == {"cpu": 600, "memory": 2**30, "hostPort/TCP/80": 1}
        assert size_of(named(objects, "Deployment")[instance.name]) == instance.resources


def test_a_functions_settings_are_laid_over_its_chains():
    def options(value, **main):
        pod = {"spec": {"containers": [{"name": "function", **main}]}}
        return {"env": [{"name": "MODE", "value": value}], "podTemplate": pod}

    own = options("own", tty=True) | {"networks": ["n3@eth3"], "guaranteed": True}
    subject = chain(function("a", kubernetes=own), kubernetes=options("common", stdin=True))
    deployment = named(deployed(subject), "Deployment")["web-a-0"]
    template = deployment["spec"]["template"]
    (main,) = template["spec"]["containers"]
    assert (main["tty"], main["stdin"], main["env"][-1]["value"]) == (True, True, "own")
    assert main["resources"]["limits"] == main["resources"]["requests"] == {"cpu": "500m"}
    assert template["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"] == "n3@eth3"


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"podTemplate": {"spec": {"nodeName": "n1"}}}, "hostSelector"),
        ({"podTemplate": {"spec": {"nodeSelector": {"a": "b"}}}}, "hostSelector"),
        (
            {"podTemplate": {"spec": {"affinity": {"podAffinity": {"required": [1]}}}}},
            "hostSelector",
        ),
        ({"podTemplate": {"spec": {"containers": [container("function", cpu=1)]}}}, "limits"),
        ({"podTemplate": {"spec": {"containers": [container("x", cpu="lots")]}}}, "not an amount"),
        ({"podTemplate": {"spec": {"containers": "x"}}}, "shaped like a pod template"),
        ({"podTemplate": {"metadata": {"labels": {"chainfit.io/chain": "x"}}}}, "set by chainfit"),
        ({"podTemplate": {"volumes": []}}, "unknown field"),
        ({"env": [{"name": "CHAINFIT_NEXT_HOP", "value": "x"}]}, "CHAINFIT_"),
        ({"ports": [{"containerPort": 80}] * 2}, "listed twice"),
        ({"tolerations": [{"value": "x"}]}, "needs a key"),
    ],
)
def test_pod_settings_cannot_undo_the_plan(options, advice):
    with pytest.raises(InputError, match=advice):
        chain(function("a", kubernetes=options))


def test_a_resource_that_no_pod_can_request_is_named():
    error = KubernetesPlatform().validation_error(chain(function("a", perInstance={"VGPU": 1})))
    assert "example.com/vgpu" in error


def test_secret_references_and_timed_tolerations_reach_the_pod():
    key = {"name": "KEY", "valueFrom": {"secretKeyRef": {"name": "keys", "key": "ids"}}}
    toleration = {"key": "k", "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 30}
    options = {"env": [key], "tolerations": [toleration]}
    made = named(deployed(chain(function("a", kubernetes=options))), "Deployment")["web-a-0"]
    pod = made["spec"]["template"]["spec"]
    assert (pod["containers"][0]["env"][-1], pod["tolerations"]) == (key, [toleration])
