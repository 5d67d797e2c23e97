"""The fast search serves whatever rules a chain states, and loses nothing by it."""

import json
from itertools import product
from random import Random

import pytest

from chainfit import plan
from chainfit.cluster.ledger import Ledger
from chainfit.embedding.adaptive import policy
from chainfit.embedding.adaptive.beam import Beam
from chainfit.embedding.request import Request
from chainfit.simulation.engine import simulate
from chainfit.simulation.trace import Arrival
from tests.builders import (
    chain,
    cluster,
    counts,
    decide,
    function,
    host,
    hosts_of,
    running,
    settings,
)
from tests.cases import SURGING
from tests.planner.steps import edited

BALANCER = {"image": "lb", "cpu": "10m"}


def racks(count, size, cpu=8, **fields):
    names = product(range(count), range(size))
    return [host(f"r{r}-{i}", cpu, rack=f"r{r}", **fields) for r, i in names]


def racks_used(placement):
    return {name.split("-")[0] for name in hosts_of(placement).values()}


@pytest.fixture
def no_beam(monkeypatch):
    monkeypatch.setattr(policy, "ShapeSearch", lambda _: pytest.fail("the beam search was asked"))


def busy_day(name="adaptive", first=(), **rules):
    """The figures and the hosts of 80 chains that come and go on a nearly full cluster."""
    chance = Random(1)
    arrivals = []
    for now in range(80):
        sizes = [f"{chance.randrange(700, 3600)}m" for _ in range(chance.randint(3, 5))]
        functions = [function(f"f{i}", cpu, maxInstances=4) for i, cpu in enumerate(sizes)]
        functions[0].update(first)
        wanted = chain(f"c{now}", *functions, balancer=BALANCER, **rules)
        arrivals.append(Arrival(now, now + chance.randint(15, 40), wanted))
    decisions = []
    snapshot = cluster(*racks(4, 5))
    result = simulate(snapshot, arrivals, settings(policy=name), decisions.append)
    return result.figures, [d.placement and hosts_of(d.placement) for d in decisions]


def test_limits_that_do_not_bind_change_no_decision(no_beam):
    figures, plain = busy_day()
    assert figures["accepted"] < 1 < figures["instancesPerFunction"]
    assert busy_day(maxHops=1000, maxDelay="1s")[1] == plain


@pytest.mark.parametrize(
    "rules",
    [
        {"ingress": {"at": ["r0"]}, "egress": {"at": ["r3-1"]}},
        {"spread": "host"},
        {"first": {"minInstances": 2, "spread": "rack"}},
        {"first": {"minInstances": 3}},
    ],
    ids=json.dumps,
)
def test_with_rules_it_accepts_more_than_the_baseline(no_beam, rules):
    ours, _ = busy_day(**rules)
    baseline, _ = busy_day("baseline", **rules)
    assert ours["accepted"] > baseline["accepted"]
    assert ours["mbpsBetweenRacks"] < 1.25 * baseline["mbpsBetweenRacks"]


def test_a_limit_that_binds_is_kept(no_beam):
    hosts = host("a", 2), host("b", 2), host("gpu", 4, capacity={"example.com/gpu": 1})
    functions = function("a", 2), function("b", 2)
    assert decide(cluster(*hosts), chain("c", *functions)).figures.hops == 2
    assert decide(cluster(*hosts), chain("c", *functions, maxHops=0)).figures.hops == 0


def test_a_chain_is_split_into_lanes_where_that_keeps_its_hops(no_beam):
    functions = [function(name, 4, maxInstances=4) for name in "abcd"]
    wanted = chain("c", *functions, balancer=BALANCER, maxHops=2)
    decision = decide(cluster(*racks(2, 6, cpu="4100m")), wanted)
    assert decision.figures.hops == 2
    assert set(counts(decision.placement).values()) == {4}


def test_for_fewer_hops_a_change_of_rack_beats_many_changes_of_host(no_beam):
    roomy = [host(f"r{rack}-0", 6, rack=f"r{rack}") for rack in (1, 2)]
    snapshot = cluster(*racks(1, 6, cpu=2), *roomy)
    functions = [function(f"f{i}", 2) for i in range(6)]
    assert decide(snapshot, chain("c", *functions)).figures.hops == 10
    assert decide(snapshot, chain("c", *functions, maxHops=4)).figures.hops == 4


def test_a_limit_that_cannot_be_kept_on_many_racks_costs_one_beam(monkeypatch):
    searches = []
    search = Beam.search
    monkeypatch.setattr(Beam, "search", lambda *given: searches.append(1) or search(*given))
    ledger = Ledger(cluster(*racks(10, 10, cpu=2)))
    wanted = chain("c", *(function(f"f{i}", 3, maxInstances=3) for i in range(4)), maxHops=1)
    assert policy.Adaptive().embed(Request(wanted, ledger, settings(), ledger.open)) is None
    assert len(searches) == 1


@pytest.mark.parametrize("count", [3, 30])
def test_a_roomy_cluster_upgrades_every_chain_within_its_rack(count):
    wanted = [chain(f"c{n}", *(function(name, 2) for name in "abcd")) for n in range(16)]
    snapshot = running(cluster(*racks(count, 10), platform=SURGING), *wanted)
    assert len({rack for p in snapshot.chains for rack in racks_used(p)}) == 3
    upgraded = plan(snapshot, [edited(c, "b", image="v2") for c in wanted])
    assert [len(racks_used(placement)) for placement in upgraded.placements] == [1] * len(wanted)


@pytest.mark.parametrize("end", ["ingress", "egress"])
def test_a_chain_goes_to_its_end_point_among_many_racks(no_beam, end):
    snapshot = cluster(*racks(40, 3))
    functions = function("a", 3), function("b", 3)
    at_rack = decide(snapshot, chain("c", *functions, **{end: {"at": ["r17"]}})).placement
    assert racks_used(at_rack) == {"r17"}
    at_host = decide(snapshot, chain("c", *functions, **{end: {"at": ["r17-2"]}})).placement
    assert set(hosts_of(at_host).values()) == {"r17-2"}


def test_of_several_places_for_an_end_point_the_nearest_is_taken(no_beam):
    hosts = host("r0-0", 1, rack="r0"), host("r1-0", 8, rack="r1")
    wanted = chain("c", function("a", 4), ingress={"at": ["r0", "r1"]})
    assert decide(cluster(*hosts), wanted).figures.hops == 1


@pytest.mark.parametrize(("ratio", "fits"), [(1, False), (0.5, True)])
def test_a_full_port_between_the_end_points_needs_no_search(no_beam, ratio, fits):
    snapshot = cluster(host("in", 1, bandwidth="50Mbps"), host("out", 8))
    ends = {"ingress": {"at": ["in"]}, "egress": {"at": ["out"]}}
    wanted = chain("c", function("a", trafficRatio=ratio), **ends)
    ledger = Ledger(snapshot)
    request = Request(wanted, ledger, settings(), ledger.open)
    assert bool(policy.Adaptive().embed(request)) == fits


def test_the_replicas_of_neighbours_pair_up_on_hosts(no_beam):
    functions = (function(name, 3, minInstances=3) for name in "ab")
    placed = hosts_of(decide(cluster(*racks(2, 6)), chain("c", *functions)).placement)
    assert len({placed[f"c-a-{i}"] for i in range(3)}) == len(set(placed.values())) == 3


@pytest.mark.parametrize(("domain", "count"), [("host", 6), ("rack", 3)])
def test_a_surviving_chain_gets_the_count_that_takes_least_cpu(no_beam, domain, count):
    wanted = chain("c", function("a", 6, maxInstances=6), balancer=BALANCER, survives=domain)
    assert counts(decide(cluster(*racks(3, 3)), wanted).placement) == {"a": count}


@pytest.mark.parametrize("rack", ["r0", "r1"])
def test_a_tap_does_not_draw_the_chain_away_from_its_egress(no_beam, rack):
    hosts = [*racks(2, 1), host("r2-0", 1, rack="r2", labels={"taps": "yes"})]
    tap = function("tap", mode="tap", hostSelector={"taps": "yes"})
    wanted = chain("c", function("a", 8), tap, egress={"at": [rack]})
    assert hosts_of(decide(cluster(*hosts), wanted).placement) == {
        "c-a-0": f"{rack}-0",
        "c-tap-0": "r2-0",
    }


@pytest.mark.parametrize(("licence", "joins"), [(0, False), (5, True)])
def test_a_shared_instance_is_joined_in_its_rack_and_for_a_licence_anywhere(
    licence, joins, request
):
    def user(name, rack):
        shared = function("fw", shared=True, licenceCost=licence)
        return chain(name, shared, function("b", 8), ingress={"at": [rack]})

    snapshot = running(cluster(*racks(2, 4)), user("first", "r0"))
    (pool,) = (i.name for i in snapshot.chains[0].instances if i.shared)
    request.getfixturevalue("no_beam")
    assert pool in hosts_of(decide(snapshot, user("near", "r0")).placement)
    assert (pool in hosts_of(decide(snapshot, user("far", "r1")).placement)) == joins


def test_prices_that_the_chain_does_not_pay_leave_it_to_the_fast_search(request):
    priced = [{"name": f"r{i}", "price": price} for i, price in enumerate([0.9, 0.1, 0.1])]
    snapshot = cluster(*racks(3, 1), racks=priced)
    apart = decide(snapshot, chain("c", function("a", 8), function("b", 8))).placement
    assert racks_used(apart) == {"r1", "r2"}
    request.getfixturevalue("no_beam")
    assert decide(snapshot, chain("c", function("a"), function("b"))).figures.cost == 0


def test_in_one_huge_rack_the_only_host_that_suits_is_found(no_beam):
    hosts = [host(f"h{i}", f"{2000 + i}m", labels={"id": str(i)}) for i in range(700)]
    wanted = chain("c", function("a", hostSelector={"id": "301"}), function("b"))
    assert set(hosts_of(decide(cluster(*hosts), wanted).placement).values()) == {"h301"}


def test_with_rules_on_spread_it_places_whatever_exact_places(no_beam):
    outcomes = []
    for seed in range(16):
        chance = Random(seed)
        hosts = [host(f"h{i}", chance.randint(1, 3), rack=f"r{i % 3}") for i in range(4)]
        functions = [
            function(f"f{i}", chance.randint(1, 4), maxInstances=3)
            | chance.choice([{}, {"spread": "host"}, {"spread": "rack"}, {"minInstances": 2}])
            for i in range(2)
        ]
        rule = chance.choice([{}, {"spread": "host"}, {"survives": "host"}, {"survives": "rack"}])
        wanted = chain("c", *functions, **rule)
        fits = bool(decide(cluster(*hosts), wanted).placement)
        assert fits or not decide(cluster(*hosts), wanted, policy="exact").placement, seed
        outcomes.append(fits)
    assert 3 < sum(outcomes) < len(outcomes)
