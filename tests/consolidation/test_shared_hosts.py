"""`consolidation.sharedHosts`."""

from dataclasses import replace

import pytest

from chainfit import consolidate
from tests.builders import chain, cluster, function, host, running, settings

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
