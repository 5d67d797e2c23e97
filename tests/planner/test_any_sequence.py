"""Random operations on random clusters, with every rule in play.

Each plan is replayed step by step on a verifier of its own, in the order of the executor.
"""

from dataclasses import replace
from random import Random

import pytest

from chainfit import Settings, consolidate, parse_chain, plan
from chainfit.consolidation import drain, evacuate
from chainfit.planner import Planner
from chainfit.verifier import Verifier
from tests.cases import COARSE, SURGING, random_chain, random_cluster, some
from tests.planner.steps import assert_within_capacity, edited, failed


def demanding_chain(chance, name, snapshot):
    document = random_chain(chance, name, snapshot, most_functions=2).as_written()
    spec = document["spec"]
    spec |= {"priority": chance.randint(0, 2)}
    spec |= some(chance, 0.25, returnBandwidth="30Mbps")
    spec |= some(chance, 0.3, updateStrategy="recreate")
    spec |= some(chance, 0.15, survives=chance.choice(["host", "rack"]))
    for function in spec["functions"]:
        function |= some(chance, 0.2 + ("survives" in spec), maxInstances=3)
        function |= some(chance, 0.3 * ("maxInstances" in function), minInstances=2)
        function |= some(chance, 0.1, spread="rack")
        function |= some(chance, 0.1, cpuSizes=[1, 2, 4])
        function |= some(chance, 0.1, perInstance={"cpu": "100m"})
        function |= some(chance, 0.05, doNotMove=True)
    return parse_chain(document)


def resized(chance, wanted):
    def sizes(function):
        cpu = function.cpu and int(function.cpu * chance.choice([0.5, 1, 1, 1.5]))
        return {"cpu": cpu, "min_instances": chance.randint(1, min(function.most_instances, 2))}

    return wanted.with_functions(sizes)


def next_plan(chance, snapshot, step):
    hosts = list(snapshot.substrate.host_named)
    chains = [placement.chain for placement in snapshot.chains]
    match chance.choice(["add", "edit", "edit", "drain", "evacuate", "fail", "consolidate", "all"]):
        case "edit" if chains:
            wanted = chance.choice(chains)
            edit = chance.choice([{"image": "v2"}, {"cpu": chance.randint(2, 40) * 100}])
            edit |= {"packet_time": None} if "cpu" in edit else {}
            changed = edited(wanted, chance.choice(wanted.spec.functions).name, **edit)
            return plan(snapshot, [changed], make_room=chance.random() < 0.3)
        case "all":
            damaged = failed(snapshot, chance.choice(hosts))
            new = demanding_chain(chance, f"n{step}", snapshot)
            return plan(damaged, [new, *(resized(chance, c) for c in chains)], preempt=True)
        case "drain":
            return drain(snapshot, chance.choice(hosts))
        case "evacuate":
            return evacuate(snapshot, chance.sample(hosts, 2), Settings())
        case "fail":
            return plan(failed(snapshot, chance.choice(hosts)), chains)
        case "consolidate":
            return consolidate(snapshot, split=True)
    new = [demanding_chain(chance, f"n{step}-{i}", snapshot) for i in range(2)]
    return plan(snapshot, new, preempt=True)


def replay(result):
    rerouted = Planner(result.before, Settings()).snapshot()
    verifier = Verifier(rerouted)
    for preemption in result.preempted:
        verifier.release(preemption.placement.key)
    for migration in result.migrations:
        for placement in migration.placements:
            verifier.admit(placement, migrating=True)
    for decision in sorted(result.decisions, key=lambda decision: decision.turn):
        if decision.placement and decision.change != "unchanged":
            verifier.admit(decision.placement)


def run_sequence(seed, steps=5):
    chance = Random(seed)
    empty = random_cluster(chance, hosts=6, platform=[None, SURGING, COARSE][seed % 3])
    empty = empty.with_hosts(replace(h, used={}, occupied=False) for h in empty.substrate.hosts)
    snapshot = plan(empty, [demanding_chain(chance, f"c{i}", empty) for i in range(4)]).after
    for step in range(steps):
        result = next_plan(chance, snapshot, step)
        replay(result)
        snapshot = result.after
        assert_within_capacity(snapshot)
        gone = result.before.running.keys() - snapshot.running.keys()
        placed_anew = {d.chain.key for d in result.decisions if d.placement and d.change == "new"}
        assert gone == {preemption.placement.key for preemption in result.preempted} - placed_anew


@pytest.mark.parametrize("seed", range(12))
def test_every_plan_can_be_carried_out_in_its_order(seed):
    run_sequence(seed)


@pytest.mark.parametrize("seed", range(6))
def test_a_trial_leaves_no_trace(seed):
    chance = Random(seed)
    empty = random_cluster(chance, hosts=6, platform=[None, SURGING, COARSE][seed % 3])
    chains = [demanding_chain(chance, f"c{i}", empty) for i in range(6)]
    planner = Planner(plan(empty, chains[:3]).after, Settings(), explain=False)
    ledger = planner.ledger

    def state():
        return planner.snapshot().running, ledger.free("cpu").tolist(), ledger.network.carried[:]

    before = state()
    with planner.bookings.trial():
        planner.place_all([chain.with_functions(lambda _: {"image": "v2"}) for chain in chains])
        for key in list(ledger.running)[:1]:
            planner.remove(key)
    assert state() == before
