"""Random drains and repairs, and a CP-SAT model of them that shares no code with the planner.

The model knows CPU, memory, selectors, spread, splitting and the bandwidth of host ports.
"""

import math
from collections import Counter
from itertools import pairwise, product
from random import Random

from ortools.sat.python import cp_model

from chainfit import plan
from chainfit.consolidation import drain
from chainfit.model.platform import Platform
from tests.builders import chain, cluster, function, host
from tests.cases import COARSE, SURGING, some
from tests.planner.steps import failed, with_host

LEAVING = "h0"


def random_case(seed):
    """Most chains run on h0, and the other hosts have about as much free as those need."""
    chance = Random(seed)
    others = chance.randint(2, 4)
    hosts = [host(LEAVING, 64, capacity={"memory": "99Gi"}, rack="r0", labels={"fast": "yes"})]
    hosts += [
        host(
            f"h{i}",
            chance.choice([0, 0, 4]),
            capacity={"memory": f"{chance.randint(6, 12)}Gi"},
            rack=f"r{i % 2}",
            **some(chance, 0.7, labels={"fast": "yes"}),
            **some(chance, 0.3, bandwidth=f"{chance.randint(1, 3)}00Mbps"),
        )
        for i in range(1, others + 1)
    ]
    chains = [_random_chain(chance, f"c{i}") for i in range(chance.randint(3, 6))]
    empty = cluster(*hosts, platform=[Platform(), SURGING, COARSE][seed % 3])
    snapshot = plan(empty, chains).after
    needed = snapshot.usage[LEAVING].get("cpu", 0) // 1000 + chance.randint(0, 3)
    cuts = sorted(chance.randint(0, needed) for _ in range(others - 1))
    for i, (low, high) in enumerate(pairwise([0, *cuts, needed]), 1):
        capacity = snapshot.substrate.host_named[f"h{i}"].capacity
        cpu = snapshot.usage[f"h{i}"].get("cpu", 0) + 1000 * (high - low)
        snapshot = with_host(snapshot, f"h{i}", capacity={**capacity, "cpu": cpu})
    return snapshot


def _random_chain(chance, name):
    functions = (
        function(
            f"f{i}",
            chance.randint(1, 7),
            **some(chance, 0.35, maxInstances=chance.randint(2, 3)),
            **some(chance, 0.4, perInstance={"memory": f"{chance.randint(1, 3)}Gi"}),
            **some(chance, 0.15, hostSelector={"fast": "yes"}),
        )
        for i in range(chance.choice([1, 1, 2]))
    )
    return chain(name, *functions, **some(chance, 0.15, spread="host"))


def can_be_emptied(snapshot):
    """Whether all on h0 fits elsewhere, while every other instance stays as it is."""
    model = cp_model.CpModel()
    hosts = [h for h in snapshot.substrate.hosts if h.name != LEAVING]
    taken = {}
    for placement in snapshot.chains:
        counts = product(*(_counts(placement, f) for f in placement.chain.spec.functions))
        options = [_add_option(model, taken, snapshot, placement, each) for each in counts]
        model.add_exactly_one(options)
    for (name, resource), terms in taken.items():
        own = snapshot.substrate.host_named[name]
        if resource in ("in", "out"):
            free = math.inf if own.bandwidth is None else own.bandwidth
        else:
            free = own.capacity[resource] - snapshot.usage[name].get(resource, 0)
        if own in hosts and free < math.inf:
            model.add(sum(terms) <= free)
    solver = cp_model.CpSolver()
    solver.parameters.num_workers = 1
    return solver.solve(model) == cp_model.OPTIMAL


def _counts(placement, wanted):
    running = placement.instances_of(wanted.name)
    displaced = any(instance.host == LEAVING for instance in running)
    return range(len(running), (wanted.most_instances if displaced else len(running)) + 1)


def _add_option(model, taken, snapshot, placement, counts):
    """One instance count for each function. Returns the variable that chooses it."""
    chosen, spec = model.new_bool_var(""), placement.chain.spec
    step, stages = snapshot.platform.cpu_step, []
    for wanted, count in zip(spec.functions, counts, strict=True):
        staying = [i.host for i in placement.instances_of(wanted.name) if i.host != LEAVING]
        stage = [{name: chosen} for name in staying]
        size = {"cpu": math.ceil(wanted.cpu / count / step) * step, **wanted.per_instance}
        for _ in range(count - len(staying)):
            where = {
                h.name: model.new_bool_var("")
                for h in snapshot.substrate.hosts
                if h.name != LEAVING and wanted.host_selector.items() <= h.labels.items()
            }
            model.add(sum(where.values()) == chosen)
            for (name, there), (resource, amount) in product(where.items(), size.items()):
                taken.setdefault((name, resource), []).append(amount * there)
            stage.append(where)
        stages.append(stage)
    for name in snapshot.substrate.host_named if spec.spread == "host" else ():
        model.add(sum(where.get(name, 0) for stage in stages for where in stage) <= 1)
    for senders, receivers in pairwise(stages):
        bps = math.ceil(spec.bandwidth / len(senders) / len(receivers))
        for a, b in product(senders, receivers):
            for port, here, there in (("out", a, b), ("in", b, a)):
                for name in here:
                    crosses = model.new_bool_var("")
                    model.add(crosses >= here[name] - there.get(name, 0))
                    taken.setdefault((name, port), []).append(bps * crosses)
    return chosen


def chainfit_empties(snapshot, operation):
    if operation == "drain":
        result = drain(snapshot, LEAVING)
    else:
        result = plan(failed(snapshot, LEAVING), [placement.chain for placement in snapshot.chains])
    return not result.after.usage[LEAVING].get("cpu")


def compare(seeds, operation):
    """Counts the cases by whether CP-SAT and whether chainfit found a way."""
    tally = Counter()
    for snapshot in map(random_case, seeds):
        tally[can_be_emptied(snapshot), chainfit_empties(snapshot, operation)] += 1
    return tally
