import math
from dataclasses import replace
from random import Random

import pytest

from chainfit import consolidate, plan
from chainfit.cluster.ledger import Ledger
from chainfit.consolidation import drain, replenish
from chainfit.verifier import Verifier
from tests.builders import chain, cluster, function, host, link, running, settings
from tests.cases import COARSE, SURGING, lightly_used, random_chain, random_cluster


def scattered(*chains, hosts=None, platform=None, **spec):
    """Chain i runs on host i."""
    snapshot = cluster(*(hosts or [8] * len(chains)), platform=platform, **spec)
    for wanted, own in zip(chains, snapshot.substrate.hosts, strict=False):
        others = (replace(h, schedulable=False) for h in snapshot.substrate.hosts if h is not own)
        snapshot = snapshot.with_chains(running(snapshot.with_hosts(others), wanted).chains)
    return snapshot


def single(name, cpu=1, spec=None, **fields):
    return chain(name, function("f", cpu, **fields), **(spec or {}))


def consolidated(snapshot, now=None, **fields):
    return consolidate(snapshot, settings(consolidation=fields), now)


def settle(snapshot, **fields):
    """Runs until nothing is proposed, checking each step. Returns the end and the moves."""
    moves = 0
    for _ in range(len(snapshot.substrate.hosts) + 1):
        result = consolidated(snapshot, **fields)
        if not (result.migrations or result.released_hosts):
            return snapshot, moves
        verifier = Verifier(snapshot)
        for move in result.migrations:
            moving = move.placements[0].instance(move.instance)
            target = snapshot.substrate.host_named[move.target]
            for resource, amount in moving.resources.items():
                assert snapshot.usage[move.target].get(resource, 0) + amount <= target.limit(
                    resource
                )
            for placement in move.placements:
                verifier.admit(placement, migrating=True)
            snapshot = snapshot.with_chains(move.placements)
            assert Ledger(snapshot).network.free.min() >= 0
        assert {move.source for move in result.migrations} <= set(result.released_hosts)
        assert not {i.host for _, i in snapshot.instances()} & set(result.released_hosts)
        snapshot, moves = result.after, moves + len(result.migrations)
    raise AssertionError("it does not settle")


@pytest.mark.parametrize("seed", range(8))
def test_a_lightly_used_cluster_packs_close_to_what_its_cpu_allows(seed):
    start = lightly_used(seed, largest=[3000, 1500, 4000, 5000][seed % 4])
    end, moves = settle(start)
    instances = [instance for _, instance in end.instances()]
    fewest = math.ceil(sum(i.resources["cpu"] for i in instances) / 8000)
    assert len({i.host for i in instances}) <= 1.15 * fewest
    assert 0 < moves <= len(instances)


@pytest.mark.parametrize("strategy", ["scatter", "eta"])
def test_any_cluster_settles_and_no_step_overfills_a_host_or_link(strategy):
    moved = 0
    for seed in range(45):
        chance = Random(seed)
        empty = random_cluster(chance, hosts=7, platform=[None, SURGING, COARSE][seed % 3])
        empty = empty.with_hosts(replace(h, used={}, occupied=False) for h in empty.substrate.hosts)
        chains = [random_chain(chance, f"c{i}", empty, most_functions=2) for i in range(4)]
        moved += settle(plan(empty, chains, settings(policy="ranv")).after, strategy=strategy)[1]
    assert moved > 15


def test_only_scatter_spreads_one_host_over_several():
    both = chain("c", function("a", 2), function("b", 2))
    snapshot = scattered(both, single("x", 5), single("y", 5))
    result = consolidated(snapshot)
    assert ({m.target for m in result.migrations}, result.released_hosts) == ({"h1", "h2"}, ("h0",))
    assert result.watts_saved == pytest.approx(150)
    assert not consolidated(snapshot, strategy="eta").migrations


def test_eta_empties_the_host_with_the_least_traffic_a_watt_into_the_one_with_most():
    chains = [
        single(name, 3, {"bandwidth": rate})
        for name, rate in (("a", "2G"), ("b", "1G"), ("c", "3G"))
    ]
    (move,) = consolidated(scattered(*chains), strategy="eta").migrations
    assert (move.source, move.target) == ("h1", "h2")


def test_eta_moves_instances_back_off_a_host_that_has_filled():
    packed = consolidated(scattered(single("a", 2), single("b", 3)), now=0, strategy="eta").after
    result = consolidated(running(packed, single("new", 3)), strategy="eta")
    assert (len(result.migrations), len(result.restored_hosts), result.released_hosts) == (1, 1, ())
    assert not consolidated(
        running(packed, single("new", 3)), strategy="eta", highWater=1
    ).migrations


@pytest.mark.parametrize(
    ("snapshot", "reason"),
    [
        (scattered(single("a", doNotMove=True), single("b", 1, {"doNotMove": True})), "doNotMove"),
        (scattered(*(single(n, stateful=True) for n in "ab"), platform=SURGING), "lose its state"),
        (
            scattered(
                single("a"), single("b"), hosts=[host(n, 8, used={"cpu": "1m"}) for n in "xy"]
            ),
            "other workloads",
        ),
        (scattered(single("a", 5), single("b", 5)), "no other host has room"),
        (
            scattered(*(single(f"c{i}", 1, {"ingress": {"at": [f"h{i}"]}}) for i in range(2))),
            "traffic enters",
        ),
        (
            scattered(
                *(
                    single(f"c{i}", 1, {"ingress": {"at": [side]}})
                    for i, side in enumerate(["west", "east"])
                ),
                links=[
                    link("west", "h0"),
                    link("east", "h1"),
                    link("west", "east", bandwidth="50Mbps"),
                ],
            ),
            "bandwidth or limits",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_host_is_left_alone_with_the_reason(snapshot, reason):
    result = consolidated(snapshot)
    assert (result.migrations, result.released_hosts) == ((), ())
    assert reason in result.notes[0]


def test_a_stateful_function_moves_if_it_opts_in_and_daemons_block_nothing():
    hosts = [host(name, 8, used={"cpu": "100m"}, occupied=False) for name in "xy"]
    chains = (single(name, stateful=True, allowStateLoss=True) for name in "ab")
    assert consolidated(scattered(*chains, hosts=hosts, platform=SURGING)).migrations


def test_a_move_that_would_cost_power_is_not_made():
    frugal, hungry = (
        host("frugal", 2, power={"idle": 5, "peak": 10}),
        host("hungry", 8, power={"idle": 0, "peak": 900}),
    )
    assert not consolidated(
        scattered(single("a", 2), single("b", 3), hosts=[frugal, hungry])
    ).migrations


def test_the_budget_never_leaves_a_host_half_emptied():
    pairs = (chain(name, function("a"), function("b")) for name in "wxyz")
    result = consolidated(scattered(*pairs), maxMoves=3)
    assert (len(result.migrations), len(result.released_hosts)) == (2, 1)


def test_spare_capacity_is_kept_and_brought_back():
    snapshot = scattered(*(single(name, 2) for name in "abcd"))
    assert len(consolidated(snapshot).released_hosts) == 3
    cordoned = consolidated(snapshot, cordon=True)
    assert sum(h.schedulable for h in cordoned.after.substrate.hosts) == 2
    busier = running(cordoned.after, single("new", 5))
    assert len(replenish(busier, settings(consolidation={"cordon": True})).restored_hosts) == 1
    assert len(consolidated(snapshot, spare=0.6).released_hosts) == 1


def test_idle_hosts_are_released_only_when_cordoning():
    snapshot = scattered(single("a"), hosts=[8, 8])
    assert (
        consolidated(snapshot).released_hosts,
        consolidated(snapshot, cordon=True).released_hosts,
    ) == ((), ("h1",))


def test_only_the_controller_waits_before_moving_an_instance_again():
    snapshot = scattered(single("a"), single("b"))
    moved = snapshot.with_chains(
        p.with_instance(p.instances[0]._replace(moved_at=1000)) for p in snapshot.chains
    )
    assert [
        bool(consolidated(moved, now, cooldown="1m").migrations) for now in (1059, 1060, None)
    ] == [False, True, True]


def test_drain_uses_any_host_and_is_whole_or_nothing():
    both = chain("c", function("a", 3), function("b", 3))
    hosts = [host("h0", 8, used={"cpu": 1}), host("idle", 3), host("asleep", 3)]
    snapshot = scattered(both, hosts=hosts)
    asleep = replace(snapshot.substrate.hosts[2], released=True, schedulable=False)
    result = drain(snapshot.with_hosts([asleep]), "h0")
    assert ([m.target for m in result.migrations], result.restored_hosts) == (
        ["idle", "asleep"],
        ("asleep",),
    )
    stuck = drain(snapshot.with_hosts([replace(asleep, released=False)]), "h0")
    assert (stuck.migrations, stuck.released_hosts) == ((), ())
    assert "cannot be drained" in stuck.notes[0]


def test_an_overfull_host_takes_nothing_and_stops_nothing():
    overfull = host("overfull", 1, used={"cpu": 2})
    chains = single("a", 5), single("b", 5), single("c", 1)
    result = consolidated(scattered(*chains, hosts=[8, 8, 8, overfull]))
    assert result.released_hosts == ("h2",)


def test_the_choosiest_instance_gets_its_host_first():
    both = chain("c", function("large", 2), function("choosy", 1, hostSelector={"d": "1"}))
    hosts = [host("h0", 8, labels={"d": "1"}), host("h1", 2, labels={"d": "1"}), host("h2", 4)]
    assert [m.target for m in drain(scattered(both, hosts=hosts), "h0").migrations] == ["h1", "h2"]


def test_cordoning_also_closes_hosts_that_an_earlier_run_only_marked():
    snapshot = running(cluster(8, host("marked", 8, released=True)), chain("c", function("f")))
    first = consolidate(snapshot, settings(consolidation={"cordon": True}))
    assert first.released_hosts == ("marked",)
    assert not consolidate(first.after, settings(consolidation={"cordon": True})).released_hosts
