"""What release 0.1.0 deployed is taken over without a restart."""

import json
from pathlib import Path

import pytest

import chainfit
from chainfit.errors import PlatformError
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD
from chainfit_adapters.kubernetes.rendering.stop_hooks import stop_hook_of
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.steps import IMPATIENT, applied, move_of, planned, written
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

STORED = Path(__file__).parents[2] / "stored/kubernetes-objects-1.json"


@pytest.fixture
def chains(cluster):
    """By name. All their pods run on n1."""
    cluster.add_node("n1", cpu=16)
    for item in json.loads(STORED.read_text()):
        item["metadata"]["namespace"] = cluster.namespace
        cluster.api.apply(item)
    eventually(lambda: len(cluster.running()) == len(cluster.ours(DEPLOYMENT)))
    cluster.add_node("n2", cpu=16)
    snapshot = cluster.adapter().observe()
    assert snapshot.warnings == ()
    assert [placement.ready for placement in snapshot.chains] == [True] * 4
    return {placement.key.name: placement.chain for placement in snapshot.chains}


def restarted(cluster, before):
    after = cluster.pod_ids()
    return {name for name in before if after.get(name) != before[name]}


def test_they_are_applied_again_edited_moved_and_deleted(cluster, chains):
    pods = cluster.pod_ids()
    gaps = Gaps(cluster)
    for chain in chains.values():
        decision = planned(cluster, chain)
        assert decision.change == "unchanged"
        cluster.adapter().apply(decision.placement)
    assert restarted(cluster, pods) == set()

    edited = chains["split"].as_written()
    edited["spec"]["functions"][-1]["image"] = "example.com/z:2"
    placement = applied(cluster, chainfit.parse_chain(edited))
    move = move_of(placement, "split-b-0")
    cluster.kubelet.stalled.add("n2")
    with pytest.raises(PlatformError, match=r"its pod is not ready$"):
        cluster.adapter(IMPATIENT).migrate(move)
    assert restarted(cluster, pods) == {"split-z-0"}

    cluster.kubelet.resume()
    cluster.adapter().migrate(move)
    assert (restarted(cluster, pods), gaps.found()) == ({"split-z-0", "split-b-0"}, set())
    hooked = {name for name, pod in cluster.ready_pods().items() if stop_hook_of(pod)}
    assert hooked == {"split-z-0", "split-b-0"}

    chainfit.delete(cluster.adapter(), [chain.key for chain in chains.values()])
    assert (cluster.versions(), cluster.ours(POD)) == ({}, {})


def test_their_manifests_restart_nothing_either(cluster, chains, tmp_path):
    templates = {n: d["spec"]["template"] for n, d in cluster.ours(DEPLOYMENT).items()}
    file = written(tmp_path, *chains.values())
    manifests = cluster.chainfit("plan", file, "-o", "kubernetes").stdout
    cluster.kubectl("apply", "-f", "-", stdin=manifests)
    assert {n: d["spec"]["template"] for n, d in cluster.ours(DEPLOYMENT).items()} == templates
