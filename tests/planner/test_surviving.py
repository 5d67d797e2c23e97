"""`survives`, a function's own `spread`, and replicas on different hosts."""

from random import Random

import pytest

from chainfit import InputError, consolidate, plan
from chainfit.consolidation import drain
from tests.builders import chain, cluster, counts, decide, function, host, link, running
from tests.cases import COARSE, SURGING, some
from tests.planner.steps import (
    edited,
    every_platform,
    failed,
    hosts_in,
    placed_on,
    single,
    sizes,
    with_host,
)


def racks(*sizes_by_rack, platform=None):
    return cluster(
        *(
            host(f"{rack}{i}", cpu, rack=rack)
            for rack, own in zip("abcd", sizes_by_rack, strict=False)
            for i, cpu in enumerate(own)
        ),
        platform=platform,
    )


def surviving(cpu, domain="host", **fields):
    return single("c", cpu, {"survives": domain}, **{"maxInstances": 4, **fields})


@pytest.mark.parametrize(
    ("snapshot", "wanted", "expected"),
    [
        (cluster(8, 8, 8, 8, 8), surviving(6), [2000] * 4),
        (cluster(8, 8, 8), surviving(6), [3000] * 3),
        (cluster(8, 8, 8, 8), surviving(6, perInstance={"cpu": 2}), [5000] * 3),
        (cluster(8, 8, 8, 8), surviving(8, cpuSizes=[4, 8]), [4000] * 3),
        (racks([8, 8], [8, 8]), surviving(6, "rack"), [6000] * 2),
        (racks([4, 4], [4, 4]), surviving(6, "rack"), [3000] * 4),
        (racks([8], [8], [8]), surviving(6, "rack"), [3000] * 3),
    ],
)
def test_a_function_survives_at_the_least_cpu_that_fits(snapshot, wanted, expected):
    assert sizes(decide(snapshot, wanted).placement) == expected


def test_a_function_that_may_not_be_split_cannot_survive():
    with pytest.raises(InputError, match="set maxInstances to 2"):
        surviving(1, maxInstances=1)


def test_one_rack_is_named_as_too_few():
    rejection = decide(racks([8, 8]), surviving(1, "rack")).rejection
    assert "needs 2 racks, and there are 1" in rejection.reason
    assert rejection.remedy == "it fits with survives: host"


def assert_survives(snapshot, placement):
    spec, hosts = placement.chain.spec, snapshot.substrate.host_named

    def domain(instance):
        return instance.host if spec.survives == "host" else hosts[instance.host].rack

    fed = {link.target for link in placement.links}
    for lost in set(map(domain, placement.instances)):
        left = {i.name: i for i in placement.instances if domain(i) != lost}
        reached = left.keys() - fed
        for source, target, *_ in placement.links:
            if source in reached and target in left:
                reached.add(target)
        for wanted in spec.functions:
            own = [i for i in placement.instances_of(wanted.name) if i.name in reached]
            assert sum(i.resources["cpu"] - wanted.own_cpu for i in own) >= wanted.cpu


@pytest.mark.parametrize("seed", range(18))
def test_a_chain_survives_every_loss_after_every_operation(seed):
    chance = Random(seed)
    hosts = [host(f"h{i}", chance.choice([4, 8, 12]), rack=f"r{i % 3}") for i in range(9)]
    snapshot = cluster(*hosts, platform=[None, SURGING, COARSE][seed % 3])
    functions = [
        function(
            f"f{i}",
            chance.randint(1, 4),
            maxInstances=chance.randint(2, 4),
            **some(chance, 0.3, perInstance={"cpu": "500m"}),
        )
        for i in range(chance.randint(1, 3))
    ]
    balancer = some(chance, 0.6, balancer={"image": "lb", "cpu": "100m"})
    wanted = chain("c", *functions, survives=chance.choice(["host", "rack"]), **balancer)
    snapshot = running(snapshot, wanted)
    used = chance.choice(sorted(hosts_in(snapshot).values()))
    grown = edited(wanted, "f0", cpu=wanted.spec.functions[0].cpu + 1000)
    for after in (
        snapshot,
        drain(snapshot, used).after,
        consolidate(snapshot, split=True).after,
        plan(snapshot, [grown]).after,
        running(failed(snapshot, used), wanted),
    ):
        assert_survives(after, after.chains[0])


@pytest.mark.parametrize("policy", ["adaptive", "minv"])
def test_a_parallel_layer_gets_two_mergers(policy):
    functions = (
        function("a", maxInstances=2, delay="1ms"),
        function("b", maxInstances=2, delay="1ms", parallelWith=["a"]),
    )
    merger = {"image": "merger", "cpu": "100m"}
    wanted = chain("c", *functions, survives="host", merger=merger, maxDelay="1ms")
    placement = decide(cluster(4, 4, 4), wanted, policy=policy).placement
    assert len({i.host for i in placement.instances if i.role == "merger"}) == 2


@pytest.mark.parametrize("platform", [None, SURGING], ids=["in-place", "surge"])
def test_a_host_can_be_drained_although_the_function_is_on_every_host(platform):
    snapshot = running(cluster(8, 8, 8, 8, platform=platform), surviving(6))
    (placement,) = drain(snapshot, "h0").after.chains
    assert "h0" not in {instance.host for instance in placement.instances}
    assert_survives(snapshot, placement)
    assert consolidate(snapshot, split=True).released_hosts == ()


def test_a_running_chain_can_be_made_to_survive_without_a_restart():
    snapshot = running(cluster(8, 8, platform=SURGING), single("c", 2, maxInstances=4))
    decision = decide(snapshot, surviving(2))
    assert (sizes(decision.placement), decision.restarts) == ([2000, 2000], ())
    assert_survives(snapshot, decision.placement)


@pytest.mark.parametrize(
    "wanted",
    [
        single("c", 2, {"spread": "rack"}, minInstances=2),
        single("c", 2, minInstances=2, spread="rack"),
    ],
    ids=["of the chain", "of the function"],
)
def test_spread_by_rack_holds_in_placing_and_draining(wanted):
    snapshot = running(racks([8, 8], [8]), wanted)
    assert sorted(name[0] for name in hosts_in(snapshot).values()) == ["a", "b"]
    assert drain(snapshot, "b0").released_hosts == ()


def test_a_functions_own_spread_leaves_the_others_free():
    wanted = chain(
        "c", function("a", 2, minInstances=2, spread="host"), function("b"), function("d")
    )
    placement = decide(cluster(8, 8), wanted).placement
    assert {instance.host for instance in placement.instances_of("a")} == {"h0", "h1"}


@pytest.mark.parametrize(("hosts", "used"), [((8, 8, 8, 8), 3), ((8, 8), 2), ((8,), 1)])
def test_replicas_go_to_as_many_hosts_as_fit(hosts, used):
    decision = decide(cluster(*hosts), single("c", 3, minInstances=3))
    assert len({instance.host for instance in decision.placement.instances}) == used
    assert ("spread: host would forbid" in str(decision.notes)) == (used < 3)


def test_replicas_stay_apart_in_consolidation_and_meet_only_if_a_drain_needs_it():
    snapshot = running(cluster(8, 8, 0), single("c", 2, minInstances=2))
    assert consolidate(snapshot, split=True).released_hosts == ()
    assert set(hosts_in(drain(snapshot, "h0").after).values()) == {"h1"}
    roomy = with_host(snapshot, "h2", capacity={"cpu": 64000})
    assert set(hosts_in(drain(roomy, "h0").after).values()) == {"h1", "h2"}
    repaired = running(failed(roomy, "h0"), snapshot.chains[0].chain)
    assert set(hosts_in(repaired).values()) == {"h1", "h2"}


def test_an_edit_does_not_part_replicas_that_already_share_a_host():
    wanted = single("c", 2, minInstances=2)
    decision = decide(placed_on(cluster(8, 8), "h0", wanted), wanted.with_spec(priority=1))
    assert (counts(decision.placement), decision.restarts) == ({"f": 2}, ())


def test_replicas_that_share_a_host_part_when_they_must_leave_it():
    wanted = single("c", 2, minInstances=2)
    snapshot = placed_on(cluster(8, 8, 8), "h0", wanted)
    for after in (drain(snapshot, "h0").after, running(failed(snapshot, "h0"), wanted)):
        assert set(hosts_in(after).values()) == {"h1", "h2"}


def test_replicas_that_are_repaired_by_a_search_part_too():
    wanted = single("c", 2, minInstances=2)
    snapshot = placed_on(cluster(8, 8, 8, links=[link("h0", "h1"), link("h1", "h2")]), "h0", wanted)
    assert set(hosts_in(running(failed(snapshot, "h0"), wanted)).values()) == {"h1", "h2"}


@every_platform
@pytest.mark.parametrize("operation", ["repair", "drain"])
def test_the_racks_that_are_left_take_two_instances_each(operation, platform):
    wanted = surviving(6, "rack")
    snapshot = running(racks([3, 3], [3, 3], [3], platform=platform), wanted)
    assert sizes(snapshot.chains[0]) == [3000] * 3
    if operation == "repair":
        after = running(failed(snapshot, "c0"), wanted)
    else:
        after = drain(snapshot, "c0").after
    assert sorted(hosts_in(after).values()) == ["a0", "a1", "b0", "b1"]
    assert hosts_in(snapshot).items() - hosts_in(after).items() <= {
        (name, "c0") for name in hosts_in(snapshot)
    }


@every_platform
def test_a_function_that_outgrows_its_hosts_gets_more_instances_in_each_rack(platform):
    snapshot = running(racks([8, 8], [8, 8], platform=platform), surviving(2, "rack"))
    placement = decide(snapshot, surviving(10, "rack")).placement
    assert sizes(placement) == [5000] * 4


@every_platform
def test_a_running_chain_can_be_made_to_survive_with_several_instances_in_a_rack(platform):
    snapshot = running(racks([4, 4], [4, 4], platform=platform), single("c", 6, maxInstances=4))
    assert sizes(decide(snapshot, surviving(6, "rack")).placement) == [3000] * 4


def test_a_stateful_function_that_survives_grows_without_a_restart():
    ample = racks([32, 32], [32, 32], platform=SURGING)
    snapshot = running(ample, surviving(6, "rack", stateful=True))
    decision = decide(snapshot, surviving(8, "rack", stateful=True))
    assert [step.action for step in decision.diff.steps] == ["keep", "keep", "start", "start"]
    assert_survives(snapshot, decision.placement)


def test_asking_to_survive_more_is_no_leave_to_stop_stateful_instances():
    wanted = surviving(6, stateful=True)
    snapshot = placed_on(racks([8, 8, 8], [16]), "a0 a1 a2 b0", wanted)
    decision = decide(snapshot, wanted.with_spec(survives="rack"))
    assert not decision.placement or not decision.diff.removed


def test_survives_is_named_when_one_rack_has_all_the_room():
    rejection = decide(racks([8, 8, 8], [1]), surviving(6, "rack")).rejection
    assert "survives the loss of any rack" in rejection.reason
