"""The dynamic program against enumeration, and against the method's own MILP."""

from itertools import product
from random import Random

import pytest
from ortools.linear_solver import pywraplp

from chainfit.model.methods import SfcGtSettings
from chainfit.shaping.transformation import Splittable, transform

WEIGHTS = SfcGtSettings()


def random_case(seed):
    chance = Random(seed)
    functions = [
        Splittable(1, chance.randint(1, 4), chance.random() < 0.7, chance.randint(0, 30))
        for _ in range(chance.randint(2, 5))
    ]
    return functions, chance.choice([0, 1, chance.random(), chance.uniform(0.2, 0.5)])


def overheads(functions, counts):
    """Balancer CPU, extra edges, state copies and extra instances, from the graph itself."""
    edges, cpu, senders = set(), 0, []
    for i, (function, count) in enumerate(zip(functions, counts, strict=True)):
        own = [(i, j) for j in range(count)]
        if count == len(senders):
            edges |= set(zip(senders, own, strict=True))
        elif count == 1:
            edges |= set(product(senders, own))
        else:
            cpu += function.balancer_cpu
            edges |= set(product(senders, [i])) | set(product([i], own))
        senders = own
    copies = sum(count - 1 for f, count in zip(functions, counts, strict=True) if f.stateful)
    return cpu, len(edges) - len(counts) + 1, copies, sum(counts) - len(counts)


def objective(terms, maxima, phi):
    b, m, s, f = (
        term * (1 / most) if most else 0 for term, most in zip(terms, maxima, strict=True)
    )
    return (1 - phi) * (0.4 * b + 0.4 * m + 0.2 * s) - phi * f


def enumerated(functions, phi):
    every = {
        c: overheads(functions, c) for c in product(*(range(1, f.most + 1) for f in functions))
    }
    maxima = [max(column) for column in zip(*every.values(), strict=True)]
    return {counts: objective(terms, maxima, phi) for counts, terms in every.items()}


def milp_optimum(functions, phi):
    """Constraints 6 to 30. Those on resources follow from these and do not enter the objective."""
    solver = pywraplp.Solver.CreateSolver("SCIP")
    new, add = (lambda: solver.BoolVar("")), solver.Add

    def both(a, b):
        z = new()
        for constraint in (z <= a, z <= b, z >= a + b - 1):
            add(constraint)
        return z

    x, balancer, edges = (
        [[new() for _ in range(f.most)] for f in functions],
        [new() for _ in functions],
        [],
    )
    for own, lb in zip(x, balancer, strict=True):
        add(own[0] == 1)
        for j in range(1, len(own)):
            add(own[j] <= own[j - 1])
        add(lb + 0.5 <= sum(own))
        edges += [both(lb, instance) for instance in own]
    add(sum(x[0]) - 1.5 <= len(x[0]) * balancer[0])
    for this, following, lb in zip(x, x[1:], balancer[1:], strict=False):
        big, sign = max(len(this), len(following)), new()
        above, below = solver.IntVar(0, big, ""), solver.IntVar(0, big, "")
        second, differ = following[1] if len(following) > 1 else 0, above + below
        add(sum(this) - sum(following) == above - below)
        add(above <= big * sign)
        add(below <= big * (1 - sign))
        add(lb <= differ)
        add(differ - (1 - second) * big <= lb * big)
        edges += [both(lb, instance) for instance in this]
        to_single = [both(instance, 1 - second) for instance in this]
        lanes = [new() for _ in zip(this, following, strict=False)]
        for a, b, lane in zip(this, following, lanes, strict=False):
            pair = both(a, b)
            add(pair - differ <= big * lane)
            add(differ - pair + 0.5 <= (big + 1) * (1 - lane))
        # The edge between two single instances is of both kinds, and counts once.
        edges += [*to_single, *lanes, -1 * both(to_single[0], lanes[0])]
    terms = [
        sum(f.balancer_cpu * lb for f, lb in zip(functions, balancer, strict=True)),
        sum(edges) - len(functions) + 1,
        sum(f.stateful * (sum(own) - 1) for f, own in zip(functions, x, strict=True)),
        sum(map(sum, x)) - len(functions),
    ]

    def solved(goal):
        solver.Minimize(goal)
        assert solver.Solve() == solver.OPTIMAL
        return solver.Objective().Value()

    return solved(objective(terms, [round(-solved(-1 * term)) for term in terms], phi))


@pytest.mark.parametrize("seed", range(60))
def test_the_optimum_is_that_of_enumeration_with_ties_to_fewer_instances(seed):
    functions, phi = random_case(seed)
    values, counts = enumerated(functions, phi), tuple(transform(functions, phi, WEIGHTS))
    best = min(values.values())
    assert values[counts] == pytest.approx(best)
    assert sum(counts) == min(sum(c) for c, value in values.items() if value < best + 1e-9)


@pytest.mark.parametrize("seed", range(25))
def test_the_optimum_is_that_of_the_milp(seed):
    functions, phi = random_case(seed)
    value = enumerated(functions, phi)[tuple(transform(functions, phi, WEIGHTS))]
    assert value == pytest.approx(milp_optimum(functions, phi), abs=1e-4)


def test_phi_switches_from_no_splitting_to_all():
    functions = [Splittable(1, 5, True, 10)] * 5
    assert transform(functions, 0.30, WEIGHTS) == [1] * 5
    assert transform(functions, 0.35, WEIGHTS) == [5] * 5


def test_a_lower_bound_is_kept():
    assert transform([Splittable(3, 5, False, 10), Splittable(1, 1, False, 10)], 0, WEIGHTS) == [
        3,
        1,
    ]
