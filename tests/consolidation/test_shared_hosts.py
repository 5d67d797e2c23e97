"""`consolidation.sharedHosts`."""

import json
from dataclasses import replace

import pytest

from chainfit import consolidate
from chainfit.files.snapshots import write_inventory
from tests.builders import chain, cluster, function, host, running, settings
from tests.controller.process import write
from tests.released.surface import command

LEAVING = settings(consolidation={"sharedHosts": True, "cordon": True, "spare": 0})


def one_chain_on_each(*hosts):
    """Each host is given as what others use there, and whether that could be rescheduled."""
    entries = [
        host(f"h{n}", 8, used={"cpu": used}, reschedulable=movable)
        for n, (used, movable) in enumerate(hosts)
    ]
    snapshot = cluster(*entries)
    for entry in snapshot.substrate.hosts:
        closed = [replace(h, schedulable=h.name == entry.name) for h in snapshot.substrate.hosts]
        snapshot = running(snapshot.with_hosts(closed), chain(entry.name, function("nat", 1)))
    return snapshot.with_hosts(cluster(*entries).substrate.hosts)


def moves(plan):
    return [(move.source, move.target) for move in plan.migrations]


def test_our_instances_leave_only_if_asked_and_the_host_is_not_released():
    snapshot = one_chain_on_each((1, True), (2, False))
    assert moves(consolidate(snapshot)) == []
    plan = consolidate(snapshot, LEAVING)
    assert moves(plan) == [("h0", "h1")]
    assert plan.released_hosts == ()
    assert plan.after.substrate.hosts == snapshot.substrate.hosts
    assert plan.notes[0].endswith("for a node autoscaler to remove: h0")


@pytest.mark.parametrize(
    "hosts",
    [
        pytest.param([(1, False), (2, False)], id="its pods cannot move"),
        pytest.param([(4, True), (1, False)], id="an autoscaler would find it busy"),
        pytest.param([(3, True), (4, False)], id="its pods would fit nowhere"),
    ],
)
def test_nothing_moves_in_vain(hosts):
    assert moves(consolidate(one_chain_on_each(*hosts), LEAVING)) == []


@pytest.mark.parametrize("strategy", ["scatter", "eta"])
def test_runs_come_to_rest(strategy):
    chosen = settings(consolidation={"sharedHosts": True, "strategy": strategy})
    first = consolidate(one_chain_on_each((1, True), (1, True), (1, True)), chosen)
    assert first.migrations
    assert moves(consolidate(first.after, chosen)) == []


def test_a_shared_host_without_our_instances_is_not_taken_for_idle():
    plan = consolidate(cluster(host("h0", 8, used={"cpu": 1}, reschedulable=True), 8), LEAVING)
    assert (plan.released_hosts, plan.notes) == (("h1",), ())


def test_the_moves_are_carried_out(tmp_path):
    observed = write_inventory(one_chain_on_each((1, True), (2, False)))
    source = ["--inventory", write(tmp_path / "cluster.json", observed), "--state", tmp_path / "s"]
    config = write(tmp_path / "settings.json", LEAVING.as_written())
    command("consolidate", "--apply", "--config", config, *source)
    status = json.loads(command("status", "-o", "json", *source))
    assert {i["host"] for each in status["chains"] for i in each["instances"]} == {"h1"}
    assert all(each["schedulable"] and not each["released"] for each in status["hosts"])
