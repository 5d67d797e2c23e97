"""What chainfit foresees of the scheduler and of admission, against the real ones."""

import json
from contextlib import closing
from random import Random

import pytest

import chainfit
from chainfit.report.documents import plan_document
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD
from chainfit_adapters.kubernetes.objects import condition
from chainfit_adapters.kubernetes.observing.optional_kinds import OPTIONAL_KINDS
from chainfit_adapters.kubernetes.requests import pod_requests
from tests.adapters.kubernetes.samples import function, named, rendered
from tests.labs.kubernetes.random_clusters import LIMIT_RANGE, RandomCluster
from tests.labs.kubernetes.steps import chain, hosts_of
from tests.labs.kubernetes.test_access import READ, grant
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

OPTIONAL = ",".join(kind.plural for kind in OPTIONAL_KINDS)


def watching(adapter):
    return closing(adapter.watched(lambda urgent: None, lambda writing: None))


def complaints(cluster):
    conditions = [condition(pod, "PodScheduled") for pod in cluster.ours(POD).values()]
    conditions += [condition(d, "ReplicaFailure") for d in cluster.ours(DEPLOYMENT).values()]
    return [entry["message"] for entry in conditions if entry.get("message")]


@pytest.mark.parametrize("seed", range(8))
def test_every_pinned_pod_is_admitted_and_bound(cluster, seed):
    """The Deployments are written directly, so that no second attempt can hide a wrong plan."""
    chains = RandomCluster(cluster, Random(seed)).chains(16)
    plan = chainfit.plan(cluster.adapter().observe(), chains)
    instances = {i.name: i for placement in plan.placements for i in placement.instances}
    assert len(instances) >= 5
    for deployment in named(rendered(plan), "Deployment").values():
        cluster.api.apply(deployment)

    pins = {name: host for p in plan.placements for name, host in hosts_of(p).items()}
    try:
        eventually(lambda: cluster.running() == pins)
    except AssertionError:
        pytest.fail(f"not all were bound: {complaints(cluster)}")
    for name, pod in cluster.ready_pods().items():
        assert pod_requests(pod["spec"]) == instances[name].resources, name
    again = chainfit.plan(cluster.adapter().observe(), [p.chain for p in plan.placements])
    assert not any(decision.restarts or decision.rejection for decision in again.decisions)


def test_a_dump_a_listing_and_the_watches_give_one_plan(cluster, tmp_path):
    chains = RandomCluster(cluster, Random(1)).chains(16)
    dump = tmp_path / "cluster.json"
    dump.write_text(
        cluster.kubectl("get", f"nodes,pods,deployments,{OPTIONAL}", "-A", "-o", "json")
    )
    offline = chainfit.connect(chainfit.Source("mock", inventories=(dump,)), chainfit.Settings())
    with watching(cluster.adapter()) as watched:
        snapshots = [cluster.adapter().observe(), offline.observe(), watched.observe()]
    listed, *others = (plan_document(chainfit.plan(snapshot, chains)) for snapshot in snapshots)
    assert others == [listed, listed]

    items = [i for i in json.loads(dump.read_text())["items"] if i["kind"] in ("Node", "Pod")]
    dump.write_text(json.dumps(items))
    assert plan_document(chainfit.plan(offline.observe(), chains)) != listed


def test_the_released_role_works_with_a_warning_until_more_is_granted(cluster):
    cluster.add_node("n1", 8)
    limits = [{"type": "Container", "max": {"cpu": "2"}}]
    cluster.create(LIMIT_RANGE, {"metadata": {"name": "sizes"}, "spec": {"limits": limits}})
    wanted = [chain(cluster, function("a", 4, maxInstances=2))]
    grant(cluster, "default", "clusterrole", "list,watch", READ)
    source = chainfit.Source("kubernetes", kubeconfig=cluster.kubeconfig_of("default"))
    adapter = chainfit.connect(source, chainfit.Settings())

    def pieces(snapshot):
        return len(chainfit.plan(snapshot, wanted).placements[0].instances)

    with watching(adapter) as watched:
        for snapshot in (adapter.observe(), watched.observe()):
            (warning,) = snapshot.warnings
            assert "may not read limitranges" in warning
            assert pieces(snapshot) == 1
        name = f"{cluster.namespace}-optional"
        cluster.kubectl(
            "create", "clusterrole", name, "--verb=list,watch", f"--resource={OPTIONAL}"
        )
        account = f"--serviceaccount={cluster.namespace}:default"
        cluster.kubectl("create", "clusterrolebinding", name, f"--clusterrole={name}", account)
        eventually(lambda: not watched.observe().warnings)
        assert pieces(watched.observe()) == pieces(adapter.observe()) == 2
