"""Consolidating and draining."""

import json

import pytest

import chainfit
from chainfit import consolidation
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, NODE, POD
from chainfit_adapters.kubernetes.objects import CHAIN, RELEASED, labels_of
from chainfit_adapters.kubernetes.rendering.deployment import pin_of
from tests.adapters.kubernetes.samples import function, rendered
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.steps import IMPATIENT, applied, chain, killed_at_the_end, planned
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]


def scattered(cluster, *names):
    """One chain on each node, as departures leave them."""
    chains = []
    for name in names:
        cluster.add_node(f"n{name}", cpu=8)
        chains.append(chain(cluster, function("f"), function("z"), name=name))
        applied(cluster, chains[-1])
        cluster.kubectl("cordon", f"n{name}")
    cluster.kubectl("uncordon", *(f"n{name}" for name in names))
    return chains


def proposal(cluster):
    return consolidation.consolidate(cluster.adapter().observe(), Settings())


def is_cordoned(cluster, name):
    return cluster.api.get(NODE, "", name)["spec"].get("unschedulable", False)


def test_hosts_are_emptied_without_a_gap_and_brought_back_when_needed(cluster):
    chains = scattered(cluster, "a", "b", "c")
    gaps = Gaps(cluster)
    flags = ("--apply", "--cordon", "--max-concurrent", "2", "-o", "json")
    released = json.loads(cluster.chainfit("consolidate", *flags).stdout)["releasedHosts"]
    assert (len(released), len(set(cluster.running().values())), gaps.found()) == (2, 1, set())
    assert all(is_cordoned(cluster, name) for name in released)

    pods, versions = cluster.pod_ids(), cluster.versions()
    assert not proposal(cluster).migrations
    for placement in chainfit.apply(cluster.adapter(), chains).plan.placements:
        cluster.adapter().apply(placement)
    assert (cluster.pod_ids(), cluster.versions()) == (pods, versions)

    (large,) = applied(cluster, chain(cluster, function("big", cpu="7"))).instances
    assert large.host in released
    assert [is_cordoned(cluster, name) for name in released].count(True) == 1


def test_the_dry_runs_manifests_carry_out_the_moves(cluster):
    chains = scattered(cluster, "a", "b")
    plan, gaps = proposal(cluster), Gaps(cluster)
    manifests = rendered(plan)
    assert [(d["metadata"]["name"], pin_of(d)) for d in manifests] == [
        (move.instance, move.target) for move in plan.migrations
    ]
    for manifest in manifests:
        cluster.kubectl("apply", "-f", "-", stdin=json.dumps(manifest))
    eventually(lambda: len(cluster.ours(POD)) == 4 and len(set(cluster.running().values())) == 1)
    assert gaps.found() == set()
    assert [planned(cluster, subject).change for subject in chains] == ["unchanged"] * 2


def test_a_pod_that_never_turns_ready_leaves_the_instance_where_it_was(cluster):
    scattered(cluster, "a", "b")
    move, pods = proposal(cluster).migrations[0], cluster.pod_ids()
    cluster.kubelet.stalled.add(move.target)
    with pytest.raises(PlatformError, match="not ready after"):
        cluster.adapter(IMPATIENT).migrate(move)
    assert pin_of(cluster.ours(DEPLOYMENT)[move.instance]) == move.source
    assert (cluster.pod_ids(), len(cluster.ours(POD))) == (pods, 4)


@pytest.mark.parametrize("recovers", [True, False])
def test_a_move_killed_half_way_is_finished_or_undone(cluster, recovers):
    chains = {subject.key: subject for subject in scattered(cluster, "a", "b")}
    move, gaps = proposal(cluster).migrations[0], Gaps(cluster)
    cluster.kubelet.stalled.add(move.target)
    with killed_at_the_end(cluster.command("consolidate", "--apply")):
        eventually(lambda: sum("nodeName" in p["spec"] for p in cluster.ours(POD).values()) == 5)

    seen = cluster.adapter().observe()
    assert seen.running[move.chain].instance(move.instance).state == "starting"
    assert (seen.usage[move.source]["cpu"], seen.usage[move.target]["cpu"]) == (1000, 1500)
    assert not proposal(cluster).released_hosts
    assert "unfinished move" in consolidation.drain(seen, move.source).notes[0]
    if recovers:
        cluster.kubelet.resume()
        applied(cluster, chains[move.chain])
    else:
        assert chainfit.apply(cluster.adapter(IMPATIENT), [chains[move.chain]]).failures
    eventually(lambda: len(cluster.ours(POD)) == 4)
    assert cluster.running()[move.instance] == (move.target if recovers else move.source)
    assert all(placement.ready for placement in cluster.adapter().observe().chains)
    assert gaps.found() == set()


def test_a_disruption_budget_is_honoured_in_planning_and_just_before_the_move(cluster):
    scattered(cluster, "a", "b")
    move, pods = proposal(cluster).migrations[0], cluster.pod_ids()
    spec = {"minAvailable": 2, "selector": {"matchLabels": {CHAIN: move.chain.name}}}
    cluster.create(cluster.budget_kind, {"metadata": {"name": "keep"}, "spec": spec})
    with pytest.raises(StalePlanError, match="PodDisruptionBudget keep"):
        cluster.adapter().migrate(move)
    assert move.chain not in {other.chain for other in proposal(cluster).migrations}
    assert cluster.pod_ids() == pods

    cluster.kubectl("patch", "pdb", "keep", "--type=merge", "-p", '{"spec":{"minAvailable":1}}')
    eventually(lambda: not any(i.hold for _, i in cluster.adapter().observe().instances()))
    cluster.adapter().migrate(move)
    assert cluster.running()[move.instance] == move.target
    with pytest.raises(StalePlanError, match="no longer on"):
        cluster.adapter().migrate(move)


def test_a_drain_moves_a_shared_instance_for_all_its_chains(cluster):
    cluster.add_node("old")
    chains = [chain(cluster, function("tap", shared=True), function("z"), name=n) for n in "ab"]
    assert not chainfit.apply(cluster.adapter(), chains).failures
    cluster.add_node("new")
    gaps = Gaps(cluster)
    cluster.chainfit("drain", "old", "--apply")
    assert (list(cluster.running().values()), gaps.found()) == (["new"] * 3, set())
    assert [planned(cluster, subject).change for subject in chains] == ["unchanged"] * 2
    cluster.adapter().restore_host("old")
    assert is_cordoned(cluster, "old")
    cluster.adapter().set_maintenance("old", closed=False)
    assert not is_cordoned(cluster, "old")


def test_someone_elses_cordon_is_never_lifted(cluster):
    cluster.add_node("n1")
    cluster.kubectl("cordon", "n1")
    adapter = cluster.adapter()
    adapter.release_host("n1", cordon=True)
    assert not adapter.observe().substrate.hosts[0].released
    adapter.restore_host("n1")
    for closed in (True, False):
        adapter.set_maintenance("n1", closed)
    assert is_cordoned(cluster, "n1")
    assert RELEASED not in labels_of(cluster.api.get(NODE, "", "n1"))


@pytest.mark.parametrize("close", ["release_host", "set_maintenance"])
def test_a_cordon_that_someone_has_set_anew_is_theirs(cluster, close):
    cluster.add_node("n1")
    adapter = cluster.adapter()
    getattr(adapter, close)("n1", True)
    cluster.kubectl("uncordon", "n1")
    cluster.kubectl("cordon", "n1")
    assert not adapter.observe().substrate.hosts[0].released
    adapter.restore_host("n1")
    adapter.set_maintenance("n1", closed=False)
    assert is_cordoned(cluster, "n1")

    cluster.kubectl("uncordon", "n1")
    adapter.release_host("n1", cordon=False)
    assert adapter.observe().substrate.hosts[0].released
    cluster.add_foreign_pod("n1", cpu="1")
    assert not adapter.observe().substrate.hosts[0].released
