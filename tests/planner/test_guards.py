"""What an edit may do to the instances that run, and who gets the room within one plan."""

from dataclasses import replace
from itertools import permutations

import pytest

from chainfit import plan
from chainfit.consolidation import drain
from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.errors import UnsafePlanError
from chainfit.model.plan import Rejection
from chainfit.model.scaling import scaled_to
from chainfit.model.snapshot import Quota
from tests.builders import chain, cluster, counts, decide, function, host, hosts_of, link, running
from tests.cases import SURGING
from tests.planner.steps import edited, every_platform, failed, placed_on, single, sizes, with_host


@pytest.mark.parametrize("edit", [{"cpu": 3000}, {"cpu": 4000}, {"image": "v2"}, {"shared": True}])
@pytest.mark.parametrize("gone", [False, True], ids=["down", "left the cluster"])
def test_an_edit_starts_nothing_for_an_instance_that_the_failover_guard_holds(edit, gone):
    wanted = single("c", 2, maxInstances=2)
    snapshot = failed(placed_on(cluster(8, 8), "h0", wanted), "h0")
    if gone:
        snapshot = replace(cluster(host("h1", 8)), chains=snapshot.chains)
    rejection = decide(snapshot, edited(wanted, "f", **edit), failover="never").rejection
    assert "may still be running" in rejection.reason
    assert rejection.remedy == "it fits with failover: always"


def test_the_failover_guard_lets_the_rest_of_the_chain_be_edited():
    wanted = chain("c", function("a", 2), function("b", 2))
    snapshot = running(cluster(2, 2), wanted)
    snapshot = failed(snapshot, hosts_of(snapshot.chains[0])["c-a-0"])
    assert decide(snapshot, edited(wanted, "b", image="v2"), failover="never").restarts == (
        "c-b-0",
    )


@every_platform
def test_a_stateful_function_that_grows_keeps_every_instance(platform):
    wanted = single("c", 8, maxInstances=5, stateful=True)
    snapshot = running(cluster(2, 2, 2, 2, platform=platform), wanted)
    roomy = snapshot.with_hosts(
        replace(h, capacity={"cpu": 16000}) for h in snapshot.substrate.hosts
    )
    steps = decide(roomy, edited(wanted, "f", cpu=9000)).diff.steps
    assert [step.action for step in steps] == ["keep"] * 4 + ["start"]


def test_state_is_lost_only_where_the_owner_asks_for_fewer_instances():
    wanted = single("c", 4, maxInstances=2, stateful=True)
    snapshot = running(cluster(2, 2, 0, platform=SURGING), wanted)
    snapshot = with_host(snapshot, "h2", capacity={"cpu": 16000})
    assert counts(decide(snapshot, edited(wanted, "f", cpu=12000)).placement) == {"f": 2}
    assert decide(snapshot, edited(wanted, "f", max_instances=1)).diff.of("stop")[0].loses_state


def test_growth_that_fits_only_in_fewer_stateful_instances_is_rejected():
    wanted = single("c", 4, maxInstances=2, stateful=True)
    snapshot = running(cluster(2, 2, 0), wanted)
    snapshot = with_host(snapshot, "h2", capacity={"cpu": 16000, "pods": 1})
    rejection = decide(snapshot, edited(wanted, "f", cpu=12000)).rejection
    assert rejection.remedy == "it fits with allowStateLoss"


@pytest.mark.parametrize(("others", "cpu"), [((8,), 4000), ((2, 2), 6000)], ids=["moves", "stays"])
def test_less_cpu_adds_no_instance(others, cpu):
    wanted = single("c", 6, maxInstances=4)
    snapshot = placed_on(cluster(8, *others, platform=SURGING), "h0", wanted)
    assert sizes(decide(snapshot, edited(wanted, "f", cpu=4000)).placement) == [cpu]


def test_a_new_image_splits_a_function_only_if_it_fits_nowhere_whole():
    wanted = single("c", 6, maxInstances=2)
    for others, expected in (((6,), [6000]), ((3,), [3000, 3000])):
        snapshot = placed_on(cluster(9, *others, platform=SURGING), "h0", wanted)
        assert sizes(decide(snapshot, edited(wanted, "f", image="v2")).placement) == expected


@every_platform
def test_scaling_adds_and_removes_instances_of_the_running_size(platform):
    wanted = single("c", 1, {"autoscale": {"min": "50Mbps", "max": "1Gbps"}}, maxInstances=8)
    snapshot = running(cluster(16, platform=platform), wanted)
    for mbps, count in ((150, 2), (190, 2), (420, 5), (120, 2), (50, 1)):
        decision = decide(snapshot, scaled_to(wanted, mbps * 10**6))
        assert (sizes(decision.placement), decision.restarts) == ([1000] * count, ())
        snapshot = snapshot.with_chains([decision.placement])


def test_recreate_stops_an_instance_first_only_where_its_successor_fits_nowhere():
    wanted = single("c", 6, {"updateStrategy": "recreate"})
    full = placed_on(cluster(8, 0, platform=SURGING), "h0", wanted)
    upgrade = edited(wanted, "f", image="v2", cpu=8000)
    decision = decide(full, upgrade)
    assert [(step.action, step.stops_first) for step in decision.diff.steps] == [("restart", True)]
    assert "stops before its successor starts" in decision.notes[0]
    assert not decide(with_host(full, "h1", capacity={"cpu": 8000}), upgrade).placement.recreated
    asleep = with_host(full, "h1", capacity={"cpu": 8000}, released=True)
    assert decide(asleep, upgrade).wakes == ("h1",)
    assert decide(full, edited(upgrade, "f", cpu=8001)).rejection
    surging = decide(full, upgrade.with_spec(update_strategy="surge")).rejection
    assert "updateStrategy: recreate" in surging.remedy
    assert decide(full, edited(upgrade, "f", update_strategy="surge")).rejection


def test_a_quota_counts_the_old_copy_beside_the_new_unless_that_stops_first():
    def limited(strategy):
        wanted = single("c", 2, {"updateStrategy": strategy})
        snapshot = placed_on(cluster(8, 8, platform=SURGING), "h0", wanted)
        return replace(snapshot, quotas=(Quota("", "small", {"cpu": 1999}),)), wanted

    snapshot, wanted = limited("surge")
    rejection = decide(snapshot, edited(wanted, "f", image="v2")).rejection
    assert (rejection.cause, "the quota small has 1.999 free" in rejection.reason) == (
        "quota",
        True,
    )
    assert "updateStrategy: recreate" in drain(snapshot, "h0").notes[0]
    assert [bool(d.placement) for d in plan(snapshot, [single("a"), single("b")]).decisions] == [
        True,
        False,
    ]
    snapshot, wanted = limited("recreate")
    assert decide(snapshot, edited(wanted, "f", image="v2")).placement.recreated == {"c-f-0"}
    assert drain(snapshot, "h0").migrations[0].placements[0].recreated == {"c-f-0"}


def test_a_plan_lists_what_it_stops_but_not_what_other_chains_still_share():
    shared = function("nat", shared=True)
    first = chain("a", shared, function("ids", 2, minInstances=2), function("fw"))
    snapshot = running(cluster(8, 8), first, chain("b", shared))
    removed = decide(snapshot, chain("a", function("fw"))).diff.removed
    assert [instance.name for instance in removed] == ["a-ids-0", "a-ids-1"]


@pytest.mark.parametrize("repairs", [False, True], ids=["growth", "repair"])
def test_an_urgent_new_chain_comes_before_the_needs_of_a_lower_one(repairs):
    low = single("low", 2 + 4 * repairs)
    snapshot = placed_on(cluster(8, 6 * repairs), "h1" if repairs else "h0", low)
    chains = [edited(low, "f", cpu=6000), single("urgent", 4, {"priority": 1})]
    result = plan(failed(snapshot, "h1"), chains)
    assert [bool(decision.placement) for decision in result.decisions] == [False, True]


def test_a_low_chain_that_shrinks_makes_room_for_an_urgent_one_and_goes_first():
    snapshot = running(cluster(8), single("low", 6))
    urgent, low = plan(snapshot, [single("urgent", 6, {"priority": 1}), single("low", 2)]).decisions
    assert urgent.placement
    assert low.turn < urgent.turn


@pytest.mark.parametrize(
    ("hosts", "demands", "fit"), [((8, 8), (3, 3, 5, 5), 4), ((8,), (7, 3, 3, 2), 3)]
)
def test_the_order_of_the_files_does_not_decide_how_many_fit(hosts, demands, fit):
    chains = [single(f"c{i}", cpu) for i, cpu in enumerate(demands)]
    assert {len(plan(cluster(*hosts), order).placements) for order in permutations(chains)} == {fit}


def test_an_instance_that_its_host_would_no_longer_allow_stays_through_an_edit():
    snapshot = with_host(running(cluster(16), single("c", 6)), "h0", largest={"cpu": 4000})
    decision = decide(snapshot, single("c", 6, {"bandwidth": "1Gbps"}))
    assert (decision.change, decision.restarts) == ("updated", ())


def test_a_search_that_breaks_a_rule_is_stopped_by_the_verifier_and_holds_up_no_one(monkeypatch):
    embed = Adaptive.embed

    def ignoring_selectors(self, request):
        blind = request.chain.with_functions(lambda _: {"host_selector": {}})
        return embed(self, replace(request, chain=blind))

    monkeypatch.setattr(Adaptive, "embed", ignoring_selectors)
    chains = [single("choosy", hostSelector={"a": "b"}), single("plain")]
    with pytest.raises(UnsafePlanError, match="does not accept"):
        plan(cluster(8), chains)
    monkeypatch.setattr(
        "chainfit.planner.placing.refused_by_verifier",
        lambda error: Rejection("policy", str(error)),
    )
    assert [bool(d.placement) for d in plan(cluster(8), chains).decisions] == [False, True]


def line(*links, **chain_fields):
    """A chain from west to east, and its cluster once the line between them is replaced."""
    ends = {"ingress": {"at": ["west"]}, "egress": {"at": ["east"]}, **chain_fields}

    def joined_by(*between):
        return cluster(8, 8, links=[link("west", "h0"), link("east", "h1"), *between])

    wanted = single("c", 2, ends)
    deployed = running(joined_by(link("h0", "h1")), wanted).chains
    return replace(joined_by(*links), chains=deployed), wanted


@pytest.mark.parametrize(
    ("links", "limit"),
    [
        ([], {}),
        ([link("h0", "h1", bandwidth="99Mbps")], {}),
        ([link("h0", "h1", delay="9ms")], {"maxDelay": "5ms"}),
        ([link("h0", "x"), link("x", "h1")], {"maxHops": 3}),
    ],
    ids=["removed", "narrowed", "slowed", "lengthened"],
)
def test_a_chain_whose_only_line_no_longer_serves_is_rejected(links, limit):
    decision = decide(*line(*links, **limit))
    assert (decision.change, bool(decision.rejection)) == ("repaired", True)


def test_a_chain_on_a_narrowed_line_takes_another_without_a_restart():
    narrow = link("h0", "h1", bandwidth="99Mbps")
    decision = decide(*line(narrow, link("h0", "x"), link("x", "h1")))
    assert (decision.change, decision.restarts) == ("repaired", ())
    assert any("x" in each.path for each in decision.placement.links)


def test_on_an_overfull_link_the_lower_priority_gives_way():
    def ends(priority):
        return {"ingress": {"at": ["west"]}, "priority": priority}

    chains = single("high", 1, ends(1)), single("low", 1, ends(0))
    deployed = running(cluster(8, links=[link("west", "h0")]), *chains).chains
    narrow = cluster(8, links=[link("west", "h0", bandwidth="150Mbps")])
    high, low = plan(replace(narrow, chains=deployed), chains).decisions
    assert (high.change, bool(low.rejection)) == ("unchanged", True)


def test_a_chain_whose_ingress_has_failed_takes_its_other_one():
    wanted = single("c", 1, {"ingress": {"at": ["h0", "h1"]}})
    snapshot = running(cluster(0, 0, 8), wanted)
    entry = snapshot.chains[0].links[0].path[0]
    decision = decide(failed(snapshot, entry), wanted)
    assert decision.change == "repaired"
    assert decision.placement.links[0].path[0] != entry


@pytest.mark.parametrize(
    ("port", "free", "cause"), [("1Gbps", 3, "cpu"), ("50Mbps", 4, "bandwidth")]
)
def test_a_repair_that_fails_names_what_really_lacks(port, free, cause):
    wanted = chain(
        "c", function("a", 1, hostSelector={"a": "1"}), function("b", 4), function("d", 4)
    )
    hosts = (
        host("old", 8),
        host("x", 1, labels={"a": "1"}),
        host("y", 6, bandwidth=port),
        host("z", free, bandwidth=port),
    )
    snapshot = failed(placed_on(cluster(*hosts, platform=SURGING), "old x", wanted), "old")
    assert decide(snapshot, wanted).rejection.cause == cause


@every_platform
@pytest.mark.parametrize("lost", [0, 1, 2])
def test_scaling_in_drops_the_instance_that_is_lost_anyway(lost, platform):
    def replicated(count):
        return single("c", 2 * count, minInstances=count, spread="host", stateful=True)

    snapshot = running(cluster(2, 2, 2, platform=platform), replicated(3))
    snapshot = failed(snapshot, hosts_of(snapshot.chains[0])[f"c-f-{lost}"])
    decision = decide(snapshot, replicated(2), failover="always")
    assert [step.action for step in decision.diff.steps] == ["keep", "keep", "stop"]
    assert [instance.name for instance in decision.diff.removed] == [f"c-f-{lost}"]

    healed = replace(cluster(2, 2, 2, platform=platform), chains=(decision.placement,))
    assert decide(healed, replicated(2).with_spec(priority=1)).restarts == ()
    assert [step.instance.name for step in decide(healed, replicated(3)).diff.of("start")] == [
        f"c-f-{lost}"
    ]
