from dataclasses import replace
from functools import reduce

import pytest

from chainfit import Settings, plan
from chainfit.consolidation import drain
from chainfit.embedding.adaptive import last_resort
from chainfit.planner import Planner
from tests.builders import chain, cluster, decide, function, running
from tests.cases import COARSE, SURGING
from tests.planner.steps import edited, placed_on


def user(name, cpu="300m", namespace="", **fields):
    return chain(
        name, function("nat", cpu, shared=True, licenceCost=7, **fields), namespace=namespace
    )


def sizes(snapshot):
    return sorted(instance.resources["cpu"] for _, instance in snapshot.instances())


def test_one_instance_grows_with_its_chains_shrinks_and_goes_with_the_last():
    chains = [user(f"c{i}", "600m", perInstance={"memory": f"{i + 1}Gi"}) for i in range(3)]
    result = plan(
        cluster({"name": "h", "capacity": {"cpu": 8, "memory": "3Gi"}}, cpuStep=1), chains
    )
    assert [d.figures.cost for d in result.decisions] == [7, 0, 0]
    assert {p.instances[0].resources["cpu"] for p in result.placements} == {2000}
    planner, seen = Planner(result.after, Settings()), []
    for leaving in reversed(chains):
        planner.remove(leaving.key)
        seen.append(dict(planner.snapshot().usage["h"]))
    assert seen == [{"cpu": 2000, "memory": 2**31}, {"cpu": 1000, "memory": 2**30}, {}]


def test_nothing_is_shared_across_namespaces_or_images():
    chains = (
        user("a", namespace="x"),
        user("b", namespace="y"),
        user("c", namespace="x", image="other"),
    )
    assert sizes(running(cluster(8), *chains)) == [300] * 3


def test_a_second_instance_starts_when_the_first_cannot_grow():
    assert sizes(running(cluster(2, 2), user("a", 2), user("b", 1))) == [1000, 2000]


def in_turn(snapshot, chains):
    return sizes(reduce(running, chains, snapshot))


def test_a_surging_platform_grows_only_what_loses_no_state_and_fits_twice():
    pair = user("a", 1), user("b", 1)
    assert in_turn(cluster(3, platform=SURGING), pair) == [2000]
    assert in_turn(cluster(2, platform=SURGING), pair) == [1000, 1000]
    stateful = (user(name, 1, stateful=True) for name in "ab")
    assert in_turn(cluster(8, platform=SURGING), stateful) == [1000, 1000]


@pytest.mark.parametrize("platform", [SURGING, COARSE])
def test_an_instance_that_the_plan_starts_is_sized_for_all_its_chains_at_once(platform):
    chains = [user(name, 1, stateful=True) for name in "abc"]
    result = plan(cluster(3, platform=platform), chains)
    assert (sizes(result.after), [d.restarts for d in result.decisions]) == ([3000], [()] * 3)


def test_a_platform_that_cannot_resize_fills_the_slack_and_then_adds():
    assert in_turn(cluster(8, platform=COARSE), (user(f"c{i}") for i in range(4))) == [1000, 1000]


def test_a_changed_load_replaces_the_chains_share():
    snapshot = running(cluster(8), user("a", 1), user("b", 1))
    assert sizes(plan(snapshot, [user("a", 3)]).after) == [4000]


def test_a_split_function_is_not_shared_and_the_plan_says_so():
    decision = decide(cluster(1, 1), user("a", 2, maxInstances=2))
    assert not any(instance.shared for instance in decision.placement.instances)
    assert "nat is not shared" in decision.notes[-1]


def test_the_old_copy_of_a_grown_instance_keeps_its_room_for_the_rest_of_the_plan():
    snapshot = running(cluster(3, platform=SURGING), user("a", 1))
    result = plan(snapshot, [user("b", 1), chain("other", function("f", 1), priority=-1)])
    assert [bool(decision.placement) for decision in result.decisions] == [True, False]


def test_a_chain_that_needs_less_frees_room_in_the_same_plan():
    snapshot = running(cluster(5), user("a", 3), user("b", 1))
    assert sizes(plan(snapshot, [user("a", 1), chain("other", function("f", 3))]).after) == [
        2000,
        3000,
    ]


def test_the_only_user_may_change_its_image_in_the_same_room():
    snapshot = running(cluster(4), user("a", 3))
    assert sizes(plan(snapshot, [user("a", 4, image="v2")]).after) == [4000]


def test_a_new_instance_in_place_of_a_stateful_one_is_pointed_out():
    snapshot = running(cluster(4, platform=SURGING), user("a", stateful=True))
    assert "without its state" in decide(snapshot, user("a", stateful=True, image="v2")).notes[0]


def test_chains_that_change_their_image_together_still_share():
    snapshot = running(cluster(8, platform=COARSE), *(user(name, "600m") for name in "abc"))
    assert sizes(plan(snapshot, [user(name, "600m", image="v2") for name in "abc"]).after) == [2000]


@pytest.mark.parametrize("platform", [None, SURGING], ids=["in-place", "surge"])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_shared_instance_has_a_size_that_all_its_chains_list(order, platform):
    users = {"a": user("a", 1, cpuSizes=[1, 4]), "b": user("b", 1)}
    assert in_turn(cluster(16, platform=platform), map(users.get, order)) == [4000]
    users["b"] = user("b", 1, cpuSizes=[2, 3])
    assert in_turn(cluster(16, platform=platform), map(users.get, order)) == [1000, 2000]


def test_a_chain_joins_no_instance_that_stays_larger_than_the_sizes_that_it_lists():
    snapshot = running(cluster(8, platform=SURGING), user("a", 1), user("gone", 2))
    snapshot = replace(snapshot, chains=(snapshot.running[user("a").key],))
    placement = decide(snapshot, user("b", 1, cpuSizes=[1, 2])).placement
    assert placement.instances[0].resources["cpu"] in (1000, 2000)


@pytest.mark.parametrize("users", ["a", "ab"])
def test_a_drain_does_not_trade_a_stateful_shared_instance_for_empty_ones(users):
    chains = [user(name, f"{4000 // len(users)}m", stateful=True, maxInstances=2) for name in users]
    snapshot = placed_on(cluster(4, 2, 2), "h0", *chains)
    result = drain(snapshot, "h0")
    assert (result.released_hosts, result.decisions) == ((), ())
    allowed = (edited(each, "nat", allow_state_loss=True) for each in chains)
    assert drain(running(snapshot, *allowed), "h0").released_hosts == ("h0",)


def test_a_chain_that_leaves_a_stateful_instance_to_others_is_told_that_it_loses_its_state():
    snapshot = running(cluster(8), user("a", stateful=True), user("b", stateful=True))
    decision = decide(snapshot, user("a", stateful=True, image="v2"))
    assert [(step.action, step.loses_state) for step in decision.diff.steps] == [("start", True)]
    assert "without its state" in decision.notes[0]


def test_the_solver_is_not_asked_if_the_functions_that_are_not_shared_lack_room(monkeypatch):
    monkeypatch.setattr(last_resort, "all_shapes", lambda *_: pytest.fail("the solver was asked"))
    wanted = chain("c", function("a", 2, maxInstances=2), function("nat", "100m", shared=True))
    snapshot = running(cluster(1.4, 0.4, 0.4), user("a", "100m"))
    assert decide(snapshot, wanted).rejection
