"""`--make-room` and `--preempt`."""

from dataclasses import replace
from itertools import combinations, product
from random import Random

import pytest

from chainfit import plan
from chainfit.planner.moving import Mover
from tests.builders import chain, cluster, decide, function, host, running
from tests.cases import SURGING
from tests.planner.steps import (
    assert_within_capacity,
    failed,
    hosts_in,
    placed_on,
    single,
    with_host,
)


def one_each(*chains, hosts=None, **fields):
    """Chain i runs on host i."""
    snapshot = cluster(*(hosts or [8] * len(chains)), **fields)
    for wanted, own in zip(chains, snapshot.substrate.hosts, strict=False):
        snapshot = placed_on(snapshot, own.name, wanted)
    return snapshot


def test_a_rejection_says_when_moves_would_help_and_nothing_moves_unasked():
    snapshot = one_each(single("a", 3), single("b", 3))
    result = plan(snapshot, [single("new", 7)])
    assert result.rejected[0].rejection.remedy.startswith("it fits with --make-room, after 1 move")
    assert hosts_in(result.after) == hosts_in(snapshot)
    assert "--make-room" not in decide(snapshot, single("new", 9)).rejection.remedy


@pytest.mark.parametrize("fields", [{"doNotMove": True}, {"stateful": True}])
def test_only_safe_moves_make_room(fields):
    snapshot = one_each(single("a", 3, **fields), single("b", 3, **fields), platform=SURGING)
    result = plan(snapshot, [single("new", 7)], make_room=True)
    assert (len(result.rejected), result.migrations) == (1, ())


def test_room_is_made_beside_a_device():
    hosts = [host("gpu", 8, capacity={"example.com/gpu": 1}), *[8] * 40]
    snapshot = placed_on(cluster(*hosts), "gpu", single("a", 4), single("b", 1), single("d", 1))
    wanted = single("new", 6, perInstance={"example.com/gpu": 1})
    result = plan(snapshot, [wanted], make_room=True)
    assert [migration.instance for migration in result.migrations] == ["a-f-0"]
    assert hosts_in(result.after)["new-f-0"] == "gpu"


def test_two_fragments_are_joined_for_functions_that_fit_only_one_by_one():
    """The hosts with the most free have just the room for an instance, and nothing to gain."""
    ample = [single(f"ample-{i}", 3) for i in range(26)]
    snapshot = one_each(single("a"), single("b"), *ample, hosts=[2, 2, *[5] * len(ample)])
    wanted = chain("new", *(function(name, 18, maxInstances=9) for name in "xyz"))
    assert plan(snapshot, [wanted]).rejected
    result = plan(snapshot, [wanted], make_room=True)
    assert not result.rejected
    assert [migration.chain.name for migration in result.migrations] in (["a"], ["b"])


def fewest_moves(snapshot, cpu, most):
    """By enumeration. Each instance goes to a host that has room before any other has left."""
    instances = [instance for _, instance in snapshot.instances()]
    names = list(snapshot.substrate.host_named)
    for count in range(most + 1):
        for moved, targets in product(combinations(instances, count), product(names, repeat=count)):
            free = {name: 8000 - snapshot.usage[name].get("cpu", 0) for name in names}
            for instance, target in zip(moved, targets, strict=True):
                free[target] -= instance.resources["cpu"]
            safe = min(free.values()) >= 0
            for instance in moved:
                free[instance.host] += instance.resources["cpu"]
            if safe and max(free.values()) >= cpu * 1000:
                return count
    return None


def test_it_takes_the_fewest_moves_there_are():
    needed = []
    for seed in range(25):
        chance, snapshot = Random(seed), cluster(8, 8, 8)
        for i, name in product(range(2), ["h0", "h1", "h2"]):
            snapshot = placed_on(snapshot, name, single(f"{name}-{i}", chance.randint(1, 4)))
        cpu = chance.randint(5, 8)
        if (fewest := fewest_moves(snapshot, cpu, 2)) is not None:
            result = plan(snapshot, [single("new", cpu)], make_room=True)
            assert (len(result.migrations), result.rejected) == (fewest, [])
            assert_within_capacity(result.after)
            needed.append(fewest)
    assert set(needed) == {0, 1, 2}


def preempted(snapshot, *chains):
    result = plan(snapshot, chains, preempt=True)
    assert_within_capacity(result.after)
    return [(victim.placement.key.name, victim.by.name) for victim in result.preempted]


URGENT = single("urgent", 4, {"priority": 10})


def test_as_few_chains_are_preempted_as_will_do_and_the_lowest_of_them():
    chains = [single("a", 2), single("b", 2), single("mid", 4, {"priority": 5}), single("low", 4)]
    assert preempted(running(cluster(12), *chains), URGENT) == [("low", "urgent")]
    assert preempted(running(cluster(8), *chains[:3]), URGENT) == [("mid", "urgent")]


def test_the_chains_that_are_preempted_share_a_host_if_that_is_what_it_takes():
    snapshot = running(cluster(*[4] * 30), *(single(f"c{i}", 1) for i in range(120)))
    hosts = hosts_in(snapshot)
    victims = [hosts[f"{name}-f-0"] for name, _ in preempted(snapshot, URGENT)]
    assert (len(victims), len(set(victims))) == (4, 1)


def test_nothing_is_preempted_if_moves_will_do_or_if_it_would_not_help():
    assert preempted(one_each(single("a", 3), single("b", 3), hosts=[6, 6]), URGENT) == []
    assert preempted(running(cluster(3), single("a", 3)), URGENT) == []


def test_an_equal_or_a_held_chain_is_never_preempted():
    assert preempted(running(cluster(4), single("a", 4, {"priority": 10})), URGENT) == []
    snapshot = running(cluster(4), single("a", 4))
    (placement,) = snapshot.chains
    held = placement.with_instance(placement.instances[0]._replace(hold="it is not ours"))
    assert preempted(replace(snapshot, chains=(held,)), URGENT) == []


def test_a_preempted_chain_does_not_strike_back_and_returns_with_the_room():
    low = single("low", 4)
    result = plan(running(cluster(4, 0), low), [low, URGENT], preempt=True)
    assert [bool(decision.placement) for decision in result.decisions] == [False, True]
    assert preempted(result.after, low, URGENT) == []
    assert decide(with_host(result.after, "h1", capacity={"cpu": 4000}), low).placement


def test_the_repair_of_a_low_chain_does_not_shield_it_from_an_urgent_repair():
    low = chain("low", function("a", 3), function("b", 1))
    snapshot = placed_on(cluster(4, 1, 4, 0), "h0", URGENT)
    snapshot = placed_on(with_host(snapshot, "h2", capacity={"cpu": 3000}), "h1 h2", low)
    snapshot = failed(with_host(snapshot, "h2", capacity={"cpu": 4000}), "h0", "h1")
    assert preempted(snapshot, low, URGENT) == [("low", "urgent")]


@pytest.mark.parametrize("platform", [None, SURGING], ids=["in-place", "surge"])
def test_a_low_chain_that_shrinks_is_preempted_only_if_that_is_not_enough(platform):
    snapshot = running(cluster(8, platform=platform), single("low", 6))
    low = single("low", 2)
    result = plan(snapshot, [low, URGENT], preempt=True)
    assert (result.preempted, result.rejected) == ((), [])
    assert result.decisions[0].turn < result.decisions[1].turn
    assert preempted(snapshot, low, single("urgent", 7, {"priority": 10})) == [("low", "urgent")]


def test_a_chain_that_was_to_move_for_one_urgent_chain_can_be_preempted_for_the_next():
    snapshot = one_each(single("low", 3), single("fixed", 1, {"priority": 10}), hosts=[6, 4])
    chains = [single("first", 6, {"priority": 10}), single("second", 3, {"priority": 9})]
    result = plan(snapshot, chains, preempt=True)
    assert (result.rejected, result.migrations) == ([], ())
    assert [preemption.placement for preemption in result.preempted] == [
        snapshot.running[single("low").key]
    ]


def test_a_chain_is_preempted_to_let_another_move_out_of_the_way():
    snapshot = one_each(single("equal", 2, {"priority": 10}), single("low", 2), hosts=[4, 2])
    result = plan(snapshot, [URGENT], preempt=True)
    assert [victim.placement.key.name for victim in result.preempted] == ["low"]
    assert hosts_in(result.after) == {"equal-f-0": "h1", "urgent-f-0": "h0"}


def test_no_moves_are_tried_for_a_chain_that_would_not_fit_the_empty_cluster(monkeypatch):
    snapshot = one_each(*(single(f"c{i}") for i in range(4)))
    monkeypatch.setattr(Mover, "migrate", lambda *_: pytest.fail("a move was tried"))
    wanted = chain("new", function("a", 5), function("b", 5), maxHops=1)
    assert plan(snapshot, [wanted], make_room=True).rejected
