"""A running chain is disturbed as little as can be."""

from dataclasses import replace
from random import Random

import pytest

from chainfit import InputError, plan
from tests.builders import chain, cluster, counts, decide, function, host, hosts_of, link, running
from tests.cases import COARSE, SURGING, random_chain, random_cluster
from tests.planner.steps import edited, with_host, without_advice

THREE = chain("c", function("a", 2), function("b", 2, maxInstances=4), function("d", 2))


def test_an_unchanged_chain_stays_although_better_hosts_appear_and_its_own_is_cordoned():
    snapshot = running(cluster(2, 2, 2, 1), THREE)
    later = with_host(with_host(snapshot, "h3", capacity={"cpu": 64000}), "h0", schedulable=False)
    decision = decide(later, THREE, policy="baseline")
    assert (decision.change, decision.placement) == ("unchanged", snapshot.chains[0])


@pytest.mark.parametrize(
    "changed", [edited(THREE, "b", image="v2"), THREE.with_spec(bandwidth=10**9)]
)
def test_a_new_image_or_more_traffic_moves_nothing(changed):
    snapshot = running(cluster(2, 2, 2), THREE)
    decision = decide(snapshot, changed)
    assert (decision.change, hosts_of(decision.placement)) == (
        "updated",
        hosts_of(snapshot.chains[0]),
    )


def test_growth_adds_an_instance_rather_than_restart_one():
    snapshot = running(cluster(16), THREE)
    placement = decide(snapshot, edited(THREE, "b", cpu=4000)).placement
    assert set(hosts_of(snapshot.chains[0])) < set(hosts_of(placement))
    assert [i.resources["cpu"] for i in placement.instances] == [2000] * 4
    assert counts(decide(snapshot.with_chains([placement]), THREE).placement)["b"] == 1


def test_only_the_instance_that_outgrows_its_host_moves():
    snapshot = with_host(running(cluster(6, 0), THREE), "h1", capacity={"cpu": 16000})
    assert hosts_of(decide(snapshot, edited(THREE, "d", cpu=3000)).placement) == {
        "c-a-0": "h0",
        "c-b-0": "h0",
        "c-d-0": "h1",
    }


def test_a_version_that_does_not_fit_leaves_the_old_one_and_its_room():
    snapshot = running(cluster(6), THREE)
    result = plan(snapshot, [edited(THREE, "a", cpu=3000), chain("other", function("f"))])
    assert [(d.change, bool(d.rejection)) for d in result.decisions] == [
        ("updated", True),
        ("new", True),
    ]
    assert result.after.chains == snapshot.chains


def test_where_the_platform_surges_the_new_copy_needs_room_beside_the_old():
    snapshot, changed = (
        running(cluster(6, 0, platform=SURGING), THREE),
        edited(THREE, "a", image="v2"),
    )
    assert "must start before the running ones stop" in decide(snapshot, changed).rejection.reason
    roomy = with_host(snapshot, "h1", capacity={"cpu": 2000})
    result = plan(roomy, [changed, chain("other", function("f", 2))])
    assert hosts_of(result.placements[0])["c-a-0"] == "h1"
    assert result.decisions[1].rejection  # the old copy still runs when the plan is applied


def test_an_instance_marked_do_not_move_is_not_moved_to_make_a_change_fit():
    pinned = THREE.with_spec(do_not_move=True)
    snapshot = with_host(running(cluster(6, 0), pinned), "h1", capacity={"cpu": 16000})
    assert decide(snapshot, edited(pinned, "d", cpu=5000)).rejection
    assert decide(snapshot, edited(THREE, "d", cpu=5000)).placement


def test_scaling_out_keeps_servers_that_are_now_oversized():
    wanted = chain("c", function("a", 6, minInstances=2))
    snapshot = running(cluster(8, 8, platform=COARSE), wanted)
    placement = decide(snapshot, edited(wanted, "a", min_instances=3)).placement
    assert [i.resources["cpu"] for i in placement.instances] == [3000, 3000, 2000]


@pytest.mark.parametrize(
    ("safe", "failover", "moves"),
    [(True, "auto", True), (False, "auto", False), (False, "always", True), (True, "never", False)],
)
def test_instances_of_a_failed_host_start_elsewhere_only_if_that_is_allowed(safe, failover, moves):
    snapshot = running(cluster(2, 2, 2, 2, platform=replace(SURGING, safe_failover=safe)), THREE)
    before = hosts_of(snapshot.chains[0])
    decision = decide(
        with_host(snapshot, before["c-b-0"], down=True, schedulable=False), THREE, failover=failover
    )
    assert {
        name for name, host in hosts_of(decision.placement).items() if host != before[name]
    } == ({"c-b-0"} if moves else set())
    assert decision.change == ("repaired" if moves else "unchanged")
    assert moves or "failed host" in decision.notes[0]


def test_an_instance_whose_room_was_taken_before_it_started_is_placed_again():
    snapshot = running(cluster(2, 3), chain("c", function("a", 2)))
    placement = snapshot.chains[0]
    waiting = snapshot.with_chains(
        [placement.with_instance(placement.instances[0]._replace(state="waiting"))]
    )
    assert decide(waiting, placement.chain).change == "unchanged"
    taken = with_host(waiting, "h0", used={"cpu": 1000})
    assert hosts_of(decide(taken, placement.chain).placement) == {"c-a-0": "h1"}


def test_priority_decides_who_gets_the_room_and_a_rejection_holds_up_no_one():
    chains = [
        chain("low", function("f", 2)),
        chain("huge", function("f", 99), priority=9),
        chain("high", function("f", 2), priority=1),
    ]
    assert [bool(d.placement) for d in plan(cluster(3), chains).decisions] == [False, False, True]


def test_a_chain_given_twice_is_bad_input():
    with pytest.raises(InputError, match="twice"):
        plan(cluster(8), [THREE, THREE])


def test_released_hosts_are_used_last_but_before_rejecting():
    snapshot = with_host(
        with_host(cluster(2, 2, 8, 8), "h2", released=True, schedulable=False),
        "h3",
        schedulable=False,
    )
    assert decide(snapshot, chain("c", function("a", 4, maxInstances=2))).wakes == ()
    assert decide(snapshot, chain("c", function("a", 5))).wakes == ("h2",)
    assert decide(snapshot, chain("c", function("a", 8), function("b", 8))).rejection


def test_a_restart_is_announced_and_so_is_the_state_that_it_loses():
    wanted = chain("c", function("a", stateful=True), function("b"))
    snapshot = running(cluster(8, platform=SURGING), wanted)
    assert decide(snapshot, wanted.with_spec(priority=1)).restarts == ()
    decision = decide(snapshot, edited(wanted, "a", image="v2"))
    assert decision.restarts == ("c-a-0",)
    assert "loses its state" in decision.notes[0]


def test_two_chains_may_swap_sizes():
    snapshot = running(cluster(4), chain("a", function("f", 1)), chain("b", function("f", 3)))
    assert not plan(snapshot, [chain("a", function("f", 3)), chain("b", function("f", 1))]).rejected


def test_a_failed_host_neither_forwards_traffic_nor_lets_it_in():
    links = [link("h0", "h1"), link("h1", "h2"), link("h0", "x"), link("x", "y"), link("y", "h2")]
    snapshot = with_host(cluster(1, 1, 0, links=links), "h1", down=True, schedulable=False)
    decision = decide(snapshot, chain("c", function("f"), egress={"at": ["h1", "h2", "gone"]}))
    assert decision.placement.links[0].path == ("h0", "x", "y", "h2")
    assert len(decision.notes) == 2
    assert (
        "is down"
        in decide(snapshot, chain("c", function("f"), ingress={"at": ["h1"]})).rejection.reason
    )


def test_a_chain_whose_host_lost_its_label_stays_and_is_pointed_out():
    wanted = chain("c", function("f", hostSelector={"a": "b"}))
    snapshot = running(with_host(cluster(1), "h0", labels={"a": "b"}), wanted)
    decision = decide(with_host(snapshot, "h0", labels={}), wanted)
    assert decision.change == "unchanged"
    assert "h0 does not accept c-f-0" in decision.notes[0]


def test_do_not_move_is_named_when_it_is_what_stops_a_change():
    pinned = chain("c", function("f", 2, doNotMove=True))
    rejection = decide(running(cluster(2, 8), pinned), edited(pinned, "f", cpu=4000)).rejection
    assert rejection.remedy == "it fits without doNotMove"


def test_new_instances_leave_their_room_to_those_that_run():
    hosts = [host(f"h{i}", 4, rack=f"r{i % 4}") for i in range(40)]
    small = chain("c", *(function(name, 4, maxInstances=16) for name in "abd"))
    snapshot = running(cluster(*hosts), small)
    grown = decide(snapshot, small.with_functions(lambda _: {"cpu": 16000}))
    assert (counts(grown.placement), grown.restarts) == (dict.fromkeys("abd", 4), ())


@pytest.mark.parametrize("seed", range(30))
def test_an_edit_that_changes_no_demand_changes_nothing(seed):
    chance = Random(seed)
    empty = random_cluster(chance)
    snapshot = without_advice(empty, [random_chain(chance, name, empty) for name in "abc"]).after
    for placement in snapshot.chains:
        after = decide(snapshot, placement.chain.with_spec(priority=7, max_hops=None)).placement
        assert replace(after, chain=placement.chain) == placement


def test_a_flexible_chain_keeps_its_order_when_it_gains_a_function():
    first, second = function("a", trafficRatio=0.5), function("b")
    snapshot = running(cluster(8), chain("c", first, second, order="flexible"))
    now_better_last = first | {"trafficRatio": 2}
    changed = chain("c", second, now_better_last, function("new", trafficRatio=3), order="flexible")
    assert decide(snapshot, changed).placement.stages == (("a",), ("b",), ("new",))


@pytest.mark.parametrize(
    ("room", "stateful", "cpu"), [(8, False, 3000), (8, True, 4000), (4, False, 4000)]
)
def test_less_traffic_shrinks_an_instance_unless_that_loses_state_or_lacks_room(
    room, stateful, cpu
):
    wanted = chain("c", function("a", packetTime="120us", stateful=stateful), bandwidth="400Mbps")
    snapshot = running(cluster(room, platform=SURGING), wanted)
    decision = decide(snapshot, wanted.with_spec(bandwidth=300 * 10**6))
    assert decision.placement.instances[0].resources["cpu"] == cpu
    assert ("3 CPU would do" in str(decision.notes)) == (cpu == 4000) != bool(decision.restarts)


@pytest.mark.parametrize("platform", [SURGING, COARSE])
def test_an_edit_moves_no_stateful_instance_that_it_leaves_unchanged(platform):
    wanted = chain("c", function("a"), function("b", stateful=True))
    snapshot = running(cluster(4, 4, platform=platform), wanted)
    assert decide(snapshot, wanted.with_spec(spread="host")).restarts == ("c-a-0",)
    both = edited(wanted, "a", stateful=True).with_spec(spread="host")
    assert decide(snapshot, both).rejection.remedy == "it fits with allowStateLoss"
