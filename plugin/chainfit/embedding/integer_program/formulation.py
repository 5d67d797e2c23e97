"""The integer program. A chain picks at most one shape, a node a candidate, an edge a path.

It is the usual formulation of virtual network embedding: a Boolean for each candidate of each node,
and one for each arc that each edge could cross (see `flows`). It holds every rule, so the solver
can prove that nothing fits or nothing is cheaper. Solving it takes exponential time at worst.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

from ortools.sat.python.cp_model import FEASIBLE, OPTIMAL, CpModel, CpSolver, Domain, IntVar

from chainfit.cluster.ledger import Ledger
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.integer_program.flows import Flows
from chainfit.embedding.integer_program.variables import Option, Terms, total
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, LARGEST
from chainfit.rules.spread import Group
from chainfit.shaping.shape import Node, Shape

NEW_INSTANCE = 1000
RELEASED_HOST = 10_000
"""Burdens, against at most ten for a hop. They rank a woken host, then an instance, then a hop."""
DEAREST_ITEM = 10**9
"""The solver counts in whole numbers, so prices are scaled for the highest to be this."""


class _Sharer(NamedTuple):
    """A function that may join a shared instance on some host, and whether it does."""

    request: Request
    node: Node
    used: IntVar


def new_solver() -> CpSolver:
    solver = CpSolver()
    solver.parameters.num_workers = 1  # so that a search that ends in time repeats
    solver.parameters.linearization_level = 2
    return solver


class Formulation:
    def __init__(self, ledger: Ledger, pooled: bool) -> None:
        """With `pooled`, chains of the batch may share instances that none of them has yet."""
        self.model = CpModel()
        self._ledger = ledger
        self._network = ledger.network
        self._pooled = pooled
        self.options: list[Option] = []
        self.money: Terms = []
        self.burden: Terms = []
        """Decides among equally cheap solutions: instances, released hosts, then traffic."""
        self._taken: dict[tuple[int, str], Terms] = defaultdict(list)
        self._rented: dict[tuple[str, str], Terms] = defaultdict(list)
        self._flows = Flows(self.model, ledger.network, self.money, self.burden)
        self._sharers: dict[tuple[int, Hashable], list[_Sharer]] = defaultdict(list)
        """By host and kind of function."""

    def add(self, request: Request, shapes: list[Shape]) -> list[IntVar]:
        """Returns the variables that say which shape is chosen."""
        options = [Option(request, shape, self.model.new_bool_var("")) for shape in shapes]
        self.model.add_at_most_one(option.chosen for option in options)
        for option in options:
            option.candidates = [self._place(option, node) for node in option.shape.nodes]
            self._flows.add(option)
            self._spread(option)
        self.options += options
        return [option.chosen for option in options]

    def _place(self, option: Option, node: Node) -> list[tuple[Candidate, IntVar]]:
        candidates = Candidates(option.request, option.shape, node)
        every = [candidate for place in candidates.places() for candidate in candidates.at(place)]
        choices = [(candidate, self.model.new_bool_var("")) for candidate in every]
        self.model.add(sum(used for _, used in choices) == option.chosen)
        for candidate, used in choices:
            self._charge(option.request, node, candidate, used)
        return choices

    def _charge(self, request: Request, node: Node, candidate: Candidate, used: IntVar) -> None:
        if node.workload is None:
            return
        host = candidate.place
        burden = NEW_INSTANCE * (candidate.kind == "start")
        self.burden.append((burden + RELEASED_HOST * int(self._ledger.released[host]), used))
        if candidate.kind == "rent":
            offer = (self._ledger.hosts[host].name, node.workload.image)
            self._rented[offer].append((node.inbound, used))
        elif self._pooled and node.load is not None:
            kind = (request.chain.key.namespace, node.function, node.workload.image)
            self._sharers[host, kind].append(_Sharer(request, node, used))
            return
        self.money.append((candidate.price, used))
        for resource, amount in candidate.takes.items():
            self._taken[host, resource].append((amount, used))

    def _spread(self, option: Option) -> None:
        members: dict[tuple[Group, int], list[IntVar]] = defaultdict(list)
        for node, choices in zip(option.shape.nodes, option.candidates, strict=True):
            for group in option.request.spread.groups_of(node.function, node.role, node.ordinal):
                for candidate, used in choices:
                    members[group, group.domain_of(self._ledger, candidate.place)].append(used)
        for (group, _), together in members.items():
            self.model.add(sum(together) <= group.most)

    def close(self) -> None:
        """Adds the capacities, once every chain is in."""
        for (host, _), sharers in self._sharers.items():
            self._pool(host, sharers)
        for (host, resource), terms in self._taken.items():
            self._at_most(terms, self._ledger.free(resource)[host])
        for offer, terms in self._rented.items():
            self._at_most(terms, self._ledger.offer_free[offer])
        for channel, terms in self._flows.carried.items():
            self._at_most(terms, self._network.free[channel])

    def _at_most(self, terms: Terms, free: float) -> None:
        if free < math.inf:
            self.model.add(total(terms) <= max(int(free), 0))

    def _pool(self, place: int, sharers: list[_Sharer]) -> None:
        """One instance of a kind on a host, as large as the chains that choose it need."""
        ledger = self._ledger
        model = self.model
        function = sharers[0].node.workload
        assert isinstance(function, Function)
        host = ledger.hosts[place]
        pools = sharers[0].request.pools_for(function)
        pool = next((pool for pool in pools if pool.host == host.name), None)
        held = ledger.with_slot(pool.resources) if pool else {}
        load = sum(member.load for member in pool.members.values()) if pool else 0

        step = math.lcm(ledger.substrate.cpu_step, ledger.platform.cpu_step)
        most = int(min(host.limit(CPU), host.largest.get(CPU, LARGEST)))
        steps = model.new_int_var(0, max(most - held.get(CPU, 0), 0) // step, "")
        cpu = held.get(CPU, 0) + step * steps
        loads = load + total([(node.load, used) for _, node, used in sharers])
        for _, node, used in sharers:
            assert node.workload is not None
            model.add(cpu >= loads + node.workload.own_cpu * used)
        if function.cpu_sizes:
            sizes = Domain.from_values([held.get(CPU, 0), *function.cpu_sizes])
            model.add_linear_expression_in_domain(cpu, sizes)
        self._taken[place, CPU].append((step, steps))

        needs = [(ledger.with_slot(node.resources), used) for _, node, used in sharers]
        for resource in sorted({resource for need, _ in needs for resource in need} - {CPU}):
            growth = model.new_int_var(0, max(need.get(resource, 0) for need, _ in needs), "")
            for need, used in needs:
                model.add(held.get(resource, 0) + growth >= need.get(resource, 0) * used)
            self._taken[place, resource].append((1, growth))
        if pool is None:
            started = model.new_bool_var("")
            for sharer in sharers:
                model.add_implication(sharer.used, started)
            self.money.append((function.licence_cost, started))

    def whole_money(self) -> tuple[Terms, float]:
        """The terms of `money` with whole coefficients, and the factor that made them so."""
        scale = DEAREST_ITEM / max(max((price for price, _ in self.money), default=0), 1e-9)
        return [(round(price * scale), used) for price, used in self.money if price], scale

    def cheapest(self, work: float) -> tuple[list[tuple[Request, Embedding]], float]:
        """The least money and then the least burden found with so much work, and the work done."""
        found: list[tuple[Request, Embedding]] = []
        done = 0.0
        for goal in (self.whole_money()[0] or self.burden, self.burden):
            self.model.minimize(total(goal))
            solver = new_solver()
            solver.parameters.max_deterministic_time = work
            status = solver.solve(self.model)
            done += solver.deterministic_time
            if status not in (OPTIMAL, FEASIBLE):
                break
            found = list(self.solution(solver))
            if goal is self.burden:
                break
            self.model.add(total(goal) <= solver.value(total(goal)))
        return found, done

    def hint(self, embeddings: dict[object, Embedding]) -> None:
        """By chain key. The solver works out the few variables that follow from these."""
        for option in self.options:
            known = embeddings.get(option.request.chain.key)
            chosen = known if known and known.shape == option.shape else None
            self.model.add_hint(option.chosen, chosen is not None)
            for i, choices in enumerate(option.candidates):
                wanted = _most_like(chosen.candidates[i], choices) if chosen else None
                for candidate, used in choices:
                    self.model.add_hint(used, candidate is wanted)
            for i, arcs in enumerate(option.arcs):
                crossed = set(self._network.arcs_of(chosen.paths[i])) if chosen else ()
                for arc, used in arcs.items():
                    self.model.add_hint(used, arc in crossed)

    def solution(self, solver: CpSolver) -> Iterator[tuple[Request, Embedding]]:
        for option in self.options:
            if not solver.value(option.chosen):
                continue
            candidates = [
                next(candidate for candidate, used in choices if solver.value(used))
                for choices in option.candidates
            ]
            paths = []
            for edge, arcs in zip(option.shape.edges, option.arcs, strict=True):
                crossed = [arc for arc, used in arcs.items() if solver.value(used)]
                ends = (candidates[edge.source].place, candidates[edge.target].place)
                paths.append(self._flows.path(*ends, crossed))
            yield option.request, Embedding(option.shape, candidates, paths)


def _most_like(known: Candidate, choices: list[tuple[Candidate, IntVar]]) -> Candidate | None:
    there = [candidate for candidate, _ in choices if candidate.place == known.place]
    return min(there, key=lambda candidate: candidate.kind != known.kind, default=None)
