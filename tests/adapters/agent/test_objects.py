"""From a transparent chain to its manifests, and from those to what the agents understand."""

import subprocess

import pytest
from kubernetes_validate import latest_version, validate

from chainfit.files.loading import load_chains
from chainfit.model.chain import ChainKey
from chainfit.planner import plan
from chainfit_adapters.agent import cluster
from chainfit_adapters.agent.layout import Slots, assign_slots, hops_of
from chainfit_adapters.agent.metrics import contested_pods
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.rendering.deployment import revision_of
from chainfit_adapters.kubernetes.steering.transparent import (
    CONFIG_KEY,
    DRAINED,
    HOLD,
    STEERED,
    STEERING,
)
from tests.adapters.kubernetes.samples import (
    chain,
    deployed,
    function,
    named,
    node,
    observed,
    pod,
    rendered,
)
from tests.builders import EXAMPLES

HERE = cluster.ThisNode("n1", "10.0.0.1")


def transparent(*functions, selector=None, name="web", **options):
    traffic = {"from": {"podSelector": {"app": "shop"} if selector is None else selector}}
    kubernetes = {"steering": "transparent", "traffic": traffic, **options}
    return chain(*functions or [function("firewall")], name=name, kubernetes=kubernetes)


def client(name, namespace="edge", **labels):
    return pod(name, "n1", {"namespace": namespace, "labels": labels})


def view_of(items):
    """As the watches would deliver them."""
    for item in items:
        item["metadata"].setdefault("uid", item["metadata"]["name"])
        item["metadata"].setdefault("creationTimestamp", "2026-01-01T00:00:00Z")
        item.get("status", {}).setdefault("hostIP", "10.0.0.2")
    ours = [item for item in items if STEERING in objects.labels_of(item)]
    candidates = {}
    for item in (item for item in items if item["kind"] == "Pod"):
        found = candidates.setdefault(item["metadata"]["namespace"], [])
        found += filter(None, [cluster.read_candidate(item, HERE)])
    return cluster.assemble(
        map(cluster.read_config, named(ours, "ConfigMap").values()),
        (cluster.read_instance(item, HERE) for item in named(ours, "Pod").values()),
        candidates,
    )


def pod_spec(*functions, **options):
    (deployment,) = named(deployed(transparent(*functions, **options)), "Deployment").values()
    return deployment["spec"]["template"]["spec"]


def test_the_example_renders_without_services_and_reads_back_as_running():
    (example,) = load_chains(EXAMPLES / "transparent.yaml")
    example = example.in_namespace("edge")
    for document in rendered(plan(observed([node("n1"), node("n2")]), [example])):
        assert document["kind"] != "Service"
        assert validate(document, latest_version(), strict=True)
    snapshot = observed(deployed(example), complete=True)
    assert snapshot.chains[0].ready
    assert [decision.change for decision in plan(snapshot, [example]).decisions] == ["unchanged"]


def test_the_agents_steer_along_exactly_the_planned_links():
    functions = [
        function("a", minInstances=2),
        function("monitor", mode="tap"),
        function("b", minInstances=2),
        function("c", mode="wire"),
    ]
    items = deployed(transparent(*functions))
    (placement,) = observed(items, complete=True).chains
    (seen,) = view_of(items).chains
    steered = {
        (sender.name, receiver.name)
        for hop in hops_of(seen)
        for sender in seen.working(hop.sender)
        for name in (hop.receiver, *hop.taps)
        for receiver in seen.accepting(name)
    }
    assert steered == {(link.source, link.target) for link in placement.links}


def test_a_chain_selects_only_labelled_pods_of_its_namespace_and_never_an_instance():
    on_host = client("on-host", app="shop")
    on_host["spec"]["hostNetwork"] = True
    pods = [client("shop", app="shop"), client("mail"), client("far", "far", app="shop"), on_host]
    chains = transparent(), transparent(selector={}, name="all")
    selected = {c.key.name: c.clients for c in view_of([*deployed(*chains), *pods]).chains}
    assert [member.uid for member in selected["web"]] == ["shop"]
    assert [member.uid for member in selected["all"]] == ["mail", "shop"]


def test_a_pod_that_two_chains_select_is_reported_on_both():
    chains = transparent(), transparent(selector={"tier": "web"}, name="other")
    pods = [client("both", app="shop", tier="web"), client("one", app="shop")]
    view = view_of([*deployed(*chains), *pods])
    contested = contested_pods(view.chains, HERE.address)
    assert contested == {each.key: {"both"} for each in chains}
    assert len({each.vni for each in view.chains}) == 2


def test_a_chain_whose_configuration_cannot_be_read_is_left_as_it_is():
    items = deployed(transparent())
    named(items, "ConfigMap")["web-chain-steering"]["data"][CONFIG_KEY] = '{"name": 1'
    assert view_of(items).frozen == {ChainKey("edge", "web")}


@pytest.mark.parametrize(
    ("metadata", "ready", "state"),
    [
        ({}, "True", "ready"),
        ({}, "False", "unready"),
        ({"deletionTimestamp": "2026-01-01T00:00:00Z"}, "True", "leaving"),
        ({"deletionTimestamp": "2026-01-01T00:00:00Z"}, "False", "unready"),
    ],
)
def test_an_instance_takes_its_state_and_weight_from_its_pod(metadata, ready, state):
    items = deployed(transparent(function("firewall", "750m")))
    (own,) = named(items, "Pod").values()
    own["metadata"] |= metadata
    own["status"]["conditions"][0]["status"] = ready
    (instance,) = view_of(items).chains[0].instances
    assert (instance.state, instance.weight) == (state, 750)


def test_a_freed_slot_is_not_given_to_the_next_pod():
    def slots(former, *names):
        items = [
            *deployed(transparent(), onto=[node("n1")]),
            *(client(n, app="shop") for n in names),
        ]
        return assign_slots(view_of(items).chains[0], HERE.address, former)

    first = slots(Slots({}), "a", "b", "c")
    second = slots(slots(first, "b"), "b", "d")
    assert second.by_name["b"] == first.by_name["b"]
    assert second.by_name["d"] not in first.by_name.values()


def test_a_pod_waits_for_the_agent_before_the_owners_own_steps():
    main = {"name": "function", "lifecycle": {"preStop": {"exec": {"command": ["save", "$x"]}}}}
    init = [{"name": "own", "image": "own"}, {"name": "wait-for-agent", "image": "mirror/busybox"}]
    template = {"containers": [main], "initContainers": init, "terminationGracePeriodSeconds": 7}
    spec = pod_spec(podTemplate={"spec": template}, drainTimeout="1m")
    assert [c["image"] for c in spec["initContainers"]] == ["mirror/busybox", "own"]
    assert "/sys/class/net/in/ifalias" in spec["initContainers"][0]["command"][-1]
    *drain, save, argument = spec["containers"][0]["lifecycle"]["preStop"]["exec"]["command"]
    assert (save, argument) == ("save", "$x")
    assert "/sys/class/net/in/ifalias" in " ".join(drain)
    assert spec["terminationGracePeriodSeconds"] == 67


@pytest.mark.parametrize(
    ("edited", "restarts"),
    [
        (transparent(onFailure="bypass", police=True, selector={}), False),
        (transparent(function("firewall"), function("nat")), False),
        (transparent(drainTimeout="1m"), True),
        (transparent(function("firewall", mode="wire")), True),
        (chain(function("firewall")), True),
    ],
)
def test_the_plan_knows_which_edits_replace_a_pod(edited, restarts):
    items = deployed(transparent())
    edit = plan(observed(items, complete=True), [edited])
    old, new = (named(made, "Deployment")["web-firewall-0"] for made in (items, rendered(edit)))
    assert (revision_of(old) != revision_of(new)) == restarts
    assert (edit.decisions[0].diff.steps[0].action != "keep") == restarts


@pytest.mark.parametrize(
    ("refused", "message"),
    [
        (chain(function("ips", mode="wire")), "set kubernetes.steering: transparent"),
        (transparent(podTemplate={"spec": {"hostNetwork": True}}), "uses the node's network"),
    ],
)
def test_what_cannot_be_steered_is_refused(refused, message):
    assert message in KubernetesPlatform().validation_error(refused)


def test_only_an_instance_that_drains_keeps_its_state():
    def keeps(a_chain):
        return KubernetesPlatform().keeps_state(a_chain, a_chain.spec.functions[0])

    assert keeps(transparent())
    assert not keeps(transparent(drainTimeout="0s"))
    assert not keeps(transparent(function("monitor", mode="tap")))
    assert not keeps(chain(function("firewall")))


@pytest.mark.parametrize(
    ("signal", "seconds"), [(HOLD, 60), (STEERED, 15), (DRAINED, 0), (None, 0)], ids=str
)
def test_the_stop_hook_waits_as_the_agent_signals(signal, seconds, tmp_path):
    """A script that only notes its call stands in for `busybox sleep 1`."""
    hook = pod_spec(drainTimeout="1m")["containers"][0]["lifecycle"]["preStop"]["exec"]["command"]
    busybox, _, _, script, name = hook
    if signal:
        (tmp_path / "alias").write_text(f"{signal}\n")
    script = script.replace(busybox, "echo").replace("/sys/class/net/in/ifalias", "alias")
    command = ["sh", "-c", script, name, "echo", "own hook"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert output.splitlines() == ["sleep 1"] * seconds + ["own hook"]
