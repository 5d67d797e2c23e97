"""Drains, repairs and consolidation honour every rule and cost, may split, and find what exists."""

from dataclasses import replace

import pytest

from chainfit import consolidate, plan
from chainfit.consolidation import drain, evacuate
from chainfit.model.snapshot import HostRefusal
from tests.builders import chain, cluster, counts, decide, function, host, link, running, settings
from tests.cases import COARSE, SURGING
from tests.planner.reference import compare
from tests.planner.steps import (
    assert_within_capacity,
    failed,
    hosts_in,
    placed_on,
    single,
    with_host,
)


def emptied(operation, snapshot, name):
    """The cluster after the host was drained, or failed and its chains were applied again."""
    if operation == "drain":
        return drain(snapshot, name).after
    return plan(failed(snapshot, name), [placement.chain for placement in snapshot.chains]).after


both_operations = pytest.mark.parametrize("operation", ["drain", "repair"])


def two_sites(**far):
    hosts = host("old", 8), host("near", 8, used={"cpu": 1}), host("far", 8, used={"cpu": 6})
    links = [link("town", "old"), link("town", "near"), link("town", "far", **far)]
    shop = single("shop", 2, {"ingress": {"at": ["town"]}, "egress": {"at": ["town"]}})
    return placed_on(cluster(*hosts, links=links), "old", shop)


@pytest.mark.parametrize("far", [{"price": 0.5}, {"delay": "40ms"}], ids=["dear", "slow"])
def test_no_operation_crosses_a_worse_line_for_a_tighter_fit(far):
    snapshot = two_sites(**far)
    ends = emptied("drain", snapshot, "old"), emptied("repair", snapshot, "old")
    for after in (*ends, consolidate(snapshot).after):
        assert hosts_in(after) == {"shop-f-0": "near"}


def test_consolidation_does_not_raise_what_a_chain_pays_but_a_drain_may():
    snapshot = with_host(two_sites(price=0.5), "near", schedulable=False)
    result = consolidate(snapshot)
    assert not result.migrations
    assert "would cost more" in result.notes[0]
    assert hosts_in(drain(snapshot, "old").after) == {"shop-f-0": "far"}


@both_operations
def test_an_instance_stays_in_the_rack_of_its_neighbours(operation):
    hosts = [host("old", 2, rack="a"), host("peer", 2, rack="a"), host("roomy", 16, rack="a")]
    wanted = chain("c", function("a", 2), function("b", 2))
    snapshot = placed_on(cluster(*hosts, host("tight", 2, rack="b")), "old peer", wanted)
    assert set(hosts_in(emptied(operation, snapshot, "old")).values()) == {"peer", "roomy"}


@both_operations
def test_a_packing_is_found_that_taking_the_largest_first_misses(operation):
    chains = [single(f"c{i}", cpu) for i, cpu in enumerate([7, 6, 6, 4, 4, 2])]
    after = emptied(operation, placed_on(cluster(32, 15, 14), "h0", *chains), "h0")
    assert set(hosts_in(after).values()) == {"h1", "h2"}
    assert_within_capacity(after)


@both_operations
@pytest.mark.parametrize("platform", [None, SURGING, COARSE], ids=["in-place", "surge", "replace"])
def test_what_fits_nowhere_whole_is_split_and_the_rest_is_left_alone(operation, platform):
    wanted = chain("c", function("a", 6, maxInstances=3), function("b", 1, hostSelector={"b": "1"}))
    hosts = host("old", 6), host("x", 4), host("y", 4), host("z", 1, labels={"b": "1"})
    snapshot = placed_on(cluster(*hosts, platform=platform), "old z", wanted)
    after = emptied(operation, snapshot, "old")
    assert counts(after.chains[0]) == {"a": 2, "b": 1}
    assert sorted(hosts_in(after).values()) == ["x", "y", "z"]


def test_a_drain_that_splits_shows_the_chain_as_an_edit_and_migrates_what_it_can():
    wanted = chain("c", function("a", 6, maxInstances=2), function("b", 1, stateful=True))
    result = drain(placed_on(cluster(8, 4, 3, platform=COARSE), "h0", wanted), "h0")
    assert [migration.instance for migration in result.migrations] == ["c-b-0"]
    (decision,) = result.decisions
    assert (decision.change, decision.restarts) == ("updated", ("c-a-0",))
    assert not any(step.loses_state for step in decision.diff.steps)


def test_a_stateful_instance_is_not_split_where_only_a_migration_keeps_its_state():
    def drained(**fields):
        wanted = single("c", 6, maxInstances=2, stateful=True, **fields)
        return drain(placed_on(cluster(8, 4, 4, platform=COARSE), "h0", wanted), "h0")

    assert drained().released_hosts == ()
    assert drained(allowStateLoss=True).released_hosts == ("h0",)


def test_instances_that_must_stay_together_move_together():
    wanted = chain("c", function("a"), function("b"), maxHops=0)
    result = drain(placed_on(cluster(2, 1, 2), "h0", wanted), "h0")
    assert set(hosts_in(result.after).values()) == {"h2"}


def test_splitting_also_works_where_there_is_too_much_to_solve_at_once():
    small = [single(f"c{i}", "10m") for i in range(45)]
    snapshot = placed_on(cluster(8, 4, 4), "h0", single("large", 6, maxInstances=2), *small)
    assert "h0" not in hosts_in(drain(snapshot, "h0").after).values()


def test_consolidation_splits_only_when_asked_to():
    hosts = 8, host("x", 8, used={"cpu": 4}), host("y", 8, used={"cpu": 4})
    snapshot = placed_on(cluster(*hosts), "h0", single("c", 6, maxInstances=2))
    assert consolidate(snapshot).released_hosts == ()
    result = consolidate(snapshot, split=True)
    assert (result.released_hosts, sorted(hosts_in(result.after).values())) == (("h0",), ["x", "y"])


def beside_a_gpu(plain_used):
    gpu = host("gpu", 8, capacity={"example.com/gpu": 2}, used={"cpu": 1})
    hosts = host("old", 8), gpu, host("plain", 16, used={"cpu": plain_used})
    return placed_on(cluster(*hosts), "old", single("c", 4))


def test_no_operation_spends_the_cpu_beside_a_device_for_a_tighter_fit():
    snapshot = beside_a_gpu(plain_used=1)
    ends = emptied("drain", snapshot, "old"), emptied("repair", snapshot, "old")
    for after in (*ends, consolidate(snapshot).after):
        assert hosts_in(after) == {"c-f-0": "plain"}


def test_consolidation_strands_no_device_and_empties_its_host_first():
    assert "devices without the CPU" in consolidate(beside_a_gpu(plain_used=15)).notes[0]
    snapshot = cluster(host("plain", 8), host("gpu", 8, capacity={"example.com/gpu": 8}))
    snapshot = placed_on(placed_on(snapshot, "plain", single("a", 1)), "gpu", single("b", 2))
    assert consolidate(snapshot).released_hosts == ("gpu",)


def test_a_drain_that_fails_moves_nothing_and_an_evacuation_moves_what_it_can():
    chains = single("free"), single("pinned", doNotMove=True), single("large", 4)
    snapshot = placed_on(cluster(8, 2), "h0", *chains)
    assert hosts_in(drain(snapshot, "h0").after) == hosts_in(snapshot)
    result = evacuate(snapshot, ["h0"], settings())
    assert [migration.instance for migration in result.migrations] == ["free-f-0"]
    reasons = {blocked.instance: blocked.reason for blocked in result.blocked}
    assert reasons.keys() == {"pinned-f-0", "large-f-0"}
    assert "doNotMove" in reasons["pinned-f-0"]
    assert "no other host has room" in reasons["large-f-0"]


def test_an_instance_that_the_platform_holds_stays():
    snapshot = placed_on(cluster(8, 8), "h0", single("c"))
    (placement,) = snapshot.chains
    held = placement.with_instance(placement.instances[0]._replace(hold="its budget is used up"))
    assert "its budget is used up" in drain(snapshot.with_chains([held]), "h0").notes[0]


def test_a_host_that_refused_a_function_is_avoided_and_quoted():
    snapshot = placed_on(cluster(8, 1, 8), "h0", single("c"))

    def refused_by(*names):
        refusals = (HostRefusal(snapshot.chains[0].key, "f", n, "no such volume") for n in names)
        return replace(snapshot, refusals=tuple(refusals))

    assert hosts_in(drain(snapshot, "h0").after) == {"c-f-0": "h1"}
    assert hosts_in(drain(refused_by("h1"), "h0").after) == {"c-f-0": "h2"}
    assert "h1 refused it: no such volume" in drain(refused_by("h1", "h2"), "h0").notes[0]
    rejection = decide(failed(refused_by("h1", "h2"), "h0"), single("c")).rejection
    assert "h2 refused it: no such volume" in rejection.reason


def test_where_not_all_can_be_repaired_priority_decides():
    chains = single("a", 2), single("b", 2), single("urgent", 3, {"priority": 1})
    result = plan(failed(placed_on(cluster(8, 4), "h0", *chains), "h0"), chains)
    assert [bool(decision.placement) for decision in result.decisions] == [False, False, True]


def test_a_repair_moves_a_running_instance_only_if_the_lost_one_fits_no_other_way():
    wanted = chain("c", function("a", 4), function("b", 1, hostSelector={"b": "1"}))
    hosts = host("old", 4), host("x", 4, labels={"b": "1"}), host("y", 1, labels={"b": "1"})
    snapshot = placed_on(cluster(*hosts, host("z", 0)), "old x", wanted)
    snapshot = failed(snapshot, "old")
    assert hosts_in(snapshot)["c-b-0"] == "x"
    assert hosts_in(running(snapshot, wanted)) == {"c-a-0": "x", "c-b-0": "y"}
    roomy = with_host(snapshot, "z", capacity={"cpu": 4000})
    assert hosts_in(running(roomy, wanted)) == {"c-a-0": "z", "c-b-0": "x"}


@both_operations
def test_it_succeeds_wherever_an_independent_solver_does(operation):
    tally = compare(range(1000, 1012), operation)
    assert tally[True, False] == 0
    assert tally[True, True] >= 3


def test_a_chain_whose_only_ingress_is_down_blocks_a_drain_that_would_split_it():
    wanted = single("c", 4, {"ingress": {"at": ["h3"]}}, maxInstances=2)
    snapshot = failed(placed_on(cluster(4, 2, 2, 0), "h0", wanted), "h3")
    assert drain(snapshot, "h0").released_hosts == ()


def test_consolidation_splits_without_the_solver(monkeypatch):
    monkeypatch.setattr("chainfit.planner.emptying.solve_jointly", lambda _: pytest.fail("solver"))
    hosts = (host(name, 8, used={"cpu": 6}) for name in ("h1", "h2"))
    snapshot = placed_on(cluster(8, *hosts), "h0", single("c", 4, maxInstances=2))
    assert consolidate(snapshot, split=True).released_hosts == ("h0",)
