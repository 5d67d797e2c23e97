"""Finds hosts for the displaced instances of several chains at once, by integer programming.

Taking instances one at a time can miss a packing that exists. When little has to move, the
program of the `exact` policy is small, because every other instance has one candidate: itself. It
holds every rule and may split. The solver is bounded by its own count of work, not by the clock, so
that a plan repeats. OR-Tools loads only when it comes to this.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from chainfit.embedding import disruption
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.integer_program.choice import Choice
from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU
from chainfit.planner.attempts import attempts
from chainfit.planner.placing import revising
from chainfit.rules import capacity
from chainfit.shaping.shape import Shape
from chainfit.shaping.traffic import composition_of

if TYPE_CHECKING:
    from chainfit.embedding.integer_program.formulation import Formulation
    from chainfit.embedding.integer_program.variables import Terms

MAX_DISPLACED = 40
MAX_HOSTS = 32
"""Only so many hosts are considered, the emptiest that could take some displaced instance."""
MAX_SHAPES = 32
"""For each chain, those with the fewest instances."""
MAX_VARIABLES = 60_000
WORK_FOR_MOST_CHAINS = 4.0
WORK_FOR_LEAST_COST = 0.5
"""In the solver's deterministic time, of which a unit is about a second."""
_COST_RESOLUTION = 10**6


class _Solution(NamedTuple):
    request: Request
    attempt: Request
    """The variant of the request that was solved."""
    embedding: Embedding

    def placement(self) -> Placement | None:
        """None if it needs bandwidth that another chain has yet to give up."""
        with revising(self.attempt):
            partial = Choice(self.embedding, pooled=True).on(self.attempt)
            placement = partial and partial.embedding().placement(self.attempt)
        return replace(placement, chain=self.request.chain) if placement else None


def solve_jointly(requests: Sequence[Request]) -> Iterator[tuple[Request, Placement]]:
    """As many of the chains as possible, by priority, then with the least disruption and cost.

    Each request has `only_displaced`. Each placement is to be booked before the next is asked for.
    There are none if the problem is too large.
    """
    if not 0 < sum(len(request.displaced) for request in requests) <= MAX_DISPLACED:
        return
    every = [list(attempts(request)) for request in requests]
    pending = _solve(requests, [own[0] for own in every])
    if len(pending) < len(requests) and any(len(own) > 1 for own in every):
        pending = max(pending, _solve(requests, [own[-1] for own in every]), key=len)
    while pending:
        waiting = []
        for solution in pending:
            if placement := solution.placement():
                yield solution.request, placement
            else:
                waiting.append(solution)
        pending = waiting if len(waiting) < len(pending) else []


def _solve(requests: Sequence[Request], chosen: Sequence[Request]) -> list[_Solution]:
    from chainfit.embedding.integer_program.formulation import Formulation

    ledger = requests[0].ledger
    usable = _emptiest_usable_hosts(chosen)
    chosen = [replace(attempt, hosts=attempt.hosts & usable) for attempt in chosen]
    shapes = [list(islice(_shapes(attempt), MAX_SHAPES)) for attempt in chosen]
    arcs = min(ledger.network.routable, 4 * MAX_HOSTS if ledger.network.is_tree else np.inf)
    if sum(len(shape.edges) for own in shapes for shape in own) * arcs > MAX_VARIABLES:
        return []
    with ExitStack() as stack:
        for attempt in chosen:
            stack.enter_context(revising(attempt))
        program = Formulation(ledger, pooled=False)
        left_out: dict[int, Terms] = {}
        for attempt, own in zip(chosen, shapes, strict=True):
            stays = program.model.new_bool_var("")
            program.model.add_exactly_one([stays, *program.add(attempt, own)])
            left_out.setdefault(attempt.chain.spec.priority, []).append((1, stays))
        program.close()
        found = _optimise(program, [left_out[p] for p in sorted(left_out, reverse=True)])
    return [
        _Solution(request, attempt, found[request.chain.key])
        for request, attempt in zip(requests, chosen, strict=True)
        if request.chain.key in found
    ]


def _emptiest_usable_hosts(requests: Sequence[Request]) -> np.ndarray:
    ledger = requests[0].ledger
    if len(ledger.hosts) <= MAX_HOSTS:
        return np.ones(len(ledger.hosts), bool)
    emptiest_first = np.argsort(-ledger.free(CPU), kind="stable")
    rank = np.full(len(ledger.hosts), len(ledger.hosts))
    for request in requests:
        for instance in request.previous.instances if request.previous else ():
            if instance.name in request.displaced:
                hosts = request.hosts_for(instance.workload(request.chain.spec))
                fitting = capacity.hosts_with_room(ledger, {**instance.resources, CPU: 1}, hosts)
                own = emptiest_first[fitting[emptiest_first]]
                rank[own] = np.minimum(rank[own], np.arange(len(own)))
    usable = np.zeros(len(ledger.hosts), bool)
    usable[np.argsort(rank, kind="stable")[:MAX_HOSTS]] = True
    return usable


def _shapes(request: Request) -> Iterator[Shape]:
    """The running stages, with every count that the request allows, fewest instances first."""
    assert request.previous is not None
    spec = request.chain.spec
    composition = composition_of(spec, request.previous.stages)
    ranges = {f.name: range(f.min_instances, f.most_instances + 1) for f in spec.functions}
    for counts in sorted(islice(product(*ranges.values()), MAX_SHAPES**2), key=sum):
        if shape := request.shaper.shape(composition, dict(zip(ranges, counts, strict=True))):
            yield shape


def _optimise(program: "Formulation", left_out: list["Terms"]) -> dict[ChainKey, Embedding]:
    """Minimises one goal after another, each among the best solutions for those before it."""
    from ortools.sat.python import cp_model

    from chainfit.embedding.integer_program.variables import total

    dearest = max((price for price, _ in program.money), default=0) or 1
    money = [(round(_COST_RESOLUTION * price / dearest), v) for price, v in program.money if price]
    goals = [(goal, WORK_FOR_MOST_CHAINS) for goal in left_out]
    goals += [(goal, WORK_FOR_LEAST_COST) for goal in (_disruption(program), money, program.burden)]
    found: dict[ChainKey, Embedding] = {}
    for position, (goal, work) in enumerate(goals):
        if position >= len(left_out) and not (found and goal):
            continue
        program.model.clear_hints()  # type: ignore[no-untyped-call]
        if found:
            program.hint(dict(found.items()))
        program.model.minimize(total(goal))
        solver = cp_model.CpSolver()
        solver.parameters.max_deterministic_time = work
        solver.parameters.num_workers = 1
        solver.parameters.linearization_level = 2
        if solver.solve(program.model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            break
        found = {request.chain.key: embedding for request, embedding in program.solution(solver)}
        program.model.add(total(goal) <= round(solver.objective_value))
    return found


def _disruption(program: "Formulation") -> "Terms":
    terms: Terms = []
    for option in program.options:
        terms.append((disruption.of_shape(option.request, option.shape), option.chosen))
        terms += [(c.disruption, used) for choices in option.candidates for c, used in choices]
    return terms
