"""The integer program. A chain picks at most one shape, a node a candidate, an edge a path."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
from ortools.sat.python.cp_model import CpModel, CpSolver, IntVar, LinearExpr

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Path
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.partial_placement import Embedding
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, LARGEST, MBPS
from chainfit.rules.spread import Group
from chainfit.shaping.shape import Edge, Node, Shape

Terms = list[tuple[Any, Any]]
"""Pairs of a coefficient and a variable."""


def total(terms: Terms) -> LinearExpr:
    return LinearExpr.weighted_sum([v for _, v in terms], [c for c, _ in terms])


@dataclass
class Option:
    """One shape of one chain."""

    request: Request
    shape: Shape
    chosen: IntVar
    candidates: list[list[tuple[Candidate, IntVar]]] = field(default_factory=list)
    arcs: list[dict[int, IntVar]] = field(default_factory=list)


class Formulation:
    def __init__(self, ledger: Ledger, pooled: bool) -> None:
        """With `pooled`, chains of the batch may share instances that none of them has yet."""
        self.model, self._ledger, self._network = CpModel(), ledger, ledger.network
        self._pooled = pooled
        self.options: list[Option] = []
        self.money: Terms = []
        self.burden: Terms = []
        """Decides among equally cheap solutions: instances, released hosts, then traffic."""
        self._taken: dict[tuple[int, str], Terms] = defaultdict(list)
        self._rented: dict[tuple[str, str], Terms] = defaultdict(list)
        self._carried: dict[int, Terms] = defaultdict(list)
        self._sharers: dict[Hashable, list[tuple[Request, Node, Candidate, IntVar]]] = defaultdict(
            list
        )

    def add(self, request: Request, shapes: list[Shape]) -> list[IntVar]:
        """Returns the variables that say which shape is chosen."""
        options = [Option(request, shape, self.model.new_bool_var("")) for shape in shapes]
        self.model.add_at_most_one(option.chosen for option in options)
        for option in options:
            option.candidates = [self._place(option, node) for node in option.shape.nodes]
            copies: dict[tuple[int, int], IntVar] = {}
            option.arcs = [self._route(option, edge, copies) for edge in option.shape.edges]
            self._spread(option)
            self._limit(option)
        self.options += options
        return [option.chosen for option in options]

    def _place(self, option: Option, node: Node) -> list[tuple[Candidate, IntVar]]:
        request, ledger = option.request, self._ledger
        candidates = Candidates(request, option.shape, node)
        choices = [
            (b, self.model.new_bool_var("")) for p in candidates.places() for b in candidates.at(p)
        ]
        self.model.add(sum(used for _, used in choices) == option.chosen)
        for candidate, used in choices if node.workload else ():
            assert node.workload is not None
            self.burden.append(
                (
                    1000 * (candidate.kind == "start")
                    + 10_000 * int(ledger.released[candidate.place]),
                    used,
                )
            )
            if candidate.kind == "rent":
                self._rented[ledger.hosts[candidate.place].name, node.workload.image].append(
                    (node.inbound, used)
                )
            elif self._pooled and node.load is not None:
                kind = (request.chain.key.namespace, node.function, node.workload.image)
                self._sharers[candidate.place, kind].append((request, node, candidate, used))
                continue
            self.money.append((candidate.price, used))
            for resource, amount in candidate.takes.items():
                self._taken[candidate.place, resource].append((amount, used))
        return choices

    def _route(
        self, option: Option, edge: Edge, copies: dict[tuple[int, int], IntVar]
    ) -> dict[int, IntVar]:
        network, model = self._network, self.model
        usable = (
            i
            for i in range(network.routable)
            if edge.bps <= max(network.free[network.arcs[i].channel], 0)
        )
        arcs = {i: model.new_bool_var("") for i in usable}
        surplus: dict[int, Terms] = defaultdict(list)
        for node, sign in ((edge.source, 1), (edge.target, -1)):
            for candidate, used in option.candidates[node]:
                surplus[candidate.place].append((sign, used))
        ports = {}
        for host in (h for h in surplus if h < len(self._ledger.hosts) and not network.is_tree):
            for channel, sign in ((2 * host, 1), (2 * host + 1, -1)):
                if network.free[channel] < math.inf:
                    port = ports[network.routable + channel] = model.new_bool_var("")
                    model.add(port >= sign * total(surplus[host]))
        for i, crossed in arcs.items():
            model.add_implication(crossed, option.chosen)
            surplus[network.arcs[i].tail].append((-1, crossed))
            surplus[network.arcs[i].head].append((1, crossed))
        for terms in surplus.values():
            model.add(total(terms) == 0)
        for i, crossed in (arcs | ports).items():
            self._charge(option, edge, i, crossed, copies)
        return arcs

    def _charge(
        self,
        option: Option,
        edge: Edge,
        i: int,
        crossed: IntVar,
        copies: dict[tuple[int, int], IntVar],
    ) -> None:
        arc, load = self._network.arcs[i], (edge.bps, crossed)
        share = edge.bps / max(option.request.chain.spec.bandwidth, edge.bps, 1)
        self.burden.append((1 + round(9 * share), crossed))
        if edge.multicast:
            rates = {e.bps for e in option.shape.edges if e.multicast and e.source == edge.source}
            unit, first = math.gcd(*rates) or 1, (edge.source, i) not in copies
            if first:
                copies[edge.source, i] = self.model.new_int_var(0, max(rates) // unit, "")
            self.model.add(copies[edge.source, i] >= edge.bps // unit * crossed)
            if not first:
                return
            load = (unit, copies[edge.source, i])
        self._carried[arc.channel].append(load)
        self.money.append((arc.price * load[0] / MBPS, load[1]))

    def _spread(self, option: Option) -> None:
        members: dict[tuple[Group, int], list[IntVar]] = defaultdict(list)
        for node, choices in zip(option.shape.nodes, option.candidates, strict=True):
            for group in option.request.spread.groups_of(node.function, node.role, node.ordinal):
                for candidate, used in choices:
                    members[group, group.domain_of(self._ledger, candidate.place)].append(used)
        for (group, _), together in members.items():
            self.model.add(sum(together) <= group.most)

    def _limit(self, option: Option) -> None:
        spec, (_, nodes, edges) = option.request.chain.spec, option.shape
        for limit, timed in ((spec.max_hops, False), (spec.max_delay, True)):
            if limit is None:
                continue
            work = [node.workload.latency if timed and node.workload else 0 for node in nodes]
            done = [self.model.new_int_var(0, limit, "") for _ in nodes]
            for own, finished in zip(work, done, strict=True):
                self.model.add(finished >= own * option.chosen)
            for edge, arcs in zip(edges, option.arcs, strict=True):
                travel = [(self._network.arcs[i].delay if timed else 1, v) for i, v in arcs.items()]
                arrival = done[edge.source] + total(travel)
                self.model.add(done[edge.target] >= arrival + work[edge.target] * option.chosen)

    def close(self) -> None:
        """Adds the capacities, once every chain is in."""
        ledger = self._ledger
        for sharers in self._sharers.values():
            self._pool(sharers)
        for terms, free in (
            *(
                (terms, ledger.free(resource)[host])
                for (host, resource), terms in self._taken.items()
            ),
            *((terms, ledger.offer_free[offer]) for offer, terms in self._rented.items()),
            *((terms, self._network.free[channel]) for channel, terms in self._carried.items()),
        ):
            if free < math.inf:
                self.model.add(total(terms) <= max(int(free), 0))

    def _pool(self, sharers: list[tuple[Request, Node, Candidate, IntVar]]) -> None:
        """One instance of a kind on a host, as large as the chains that choose it need."""
        ledger, model = self._ledger, self.model
        request, node, candidate, _ = sharers[0]
        assert isinstance(node.workload, Function)
        host = ledger.hosts[candidate.place]
        pool = next((p for p in request.pools_for(node.workload) if p.host == host.name), None)
        has, carries = (
            (pool.resources, sum(m.load for m in pool.members.values())) if pool else ({}, 0)
        )
        step = math.lcm(ledger.substrate.cpu_step, ledger.platform.cpu_step)
        most = int(min(host.limit(CPU), host.largest.get(CPU, LARGEST)))
        steps = model.new_int_var(0, max(most - has.get(CPU, 0), 0) // step, "")
        loads = total([(n.load, used) for _, n, _, used in sharers])
        model.add(has.get(CPU, 0) + step * steps >= carries + loads)
        self._taken[candidate.place, CPU].append((step, steps))
        needs = [(ledger.with_slot(n.resources), used) for _, n, _, used in sharers]
        for resource in {resource for need, _ in needs for resource in need} - {CPU}:
            held = ledger.with_slot(has).get(resource, 0) if pool else 0
            growth = model.new_int_var(0, max(need.get(resource, 0) for need, _ in needs), "")
            for need, used in needs:
                model.add(held + growth >= need.get(resource, 0) * used)
            self._taken[candidate.place, resource].append((1, growth))
        if pool is None:
            started = model.new_bool_var("")
            for *_, used in sharers:
                model.add_implication(used, started)
            self.money.append((node.workload.licence_cost, started))

    def hint(self, embeddings: dict[object, Embedding]) -> None:
        """By chain key. The solver works out the few variables that follow from these."""
        for option in self.options:
            known = embeddings.get(option.request.chain.key)
            chosen = known if known and known.shape == option.shape else None
            self.model.add_hint(option.chosen, chosen is not None)
            for i, choices in enumerate(option.candidates):
                there = [b for b, _ in choices if chosen and b.place == chosen.candidates[i].place]
                wanted = min(
                    there,
                    key=lambda b: not chosen or b.kind != chosen.candidates[i].kind,
                    default=None,
                )
                for candidate, used in choices:
                    self.model.add_hint(used, candidate is wanted)
            for i, arcs in enumerate(option.arcs):
                crossed = set(self._network.arcs_of(chosen.paths[i])) if chosen else ()
                for arc, used in arcs.items():
                    self.model.add_hint(used, arc in crossed)

    def solution(self, solver: CpSolver) -> Iterator[tuple[Request, Embedding]]:
        for option in self.options:
            if solver.value(option.chosen):
                candidates = [
                    next(b for b, used in choices if solver.value(used))
                    for choices in option.candidates
                ]
                paths = [
                    self._path(
                        candidates[edge.source].place,
                        candidates[edge.target].place,
                        [i for i, v in arcs.items() if solver.value(v)],
                    )
                    for edge, arcs in zip(option.shape.edges, option.arcs, strict=True)
                ]
                yield option.request, Embedding(option.shape, candidates, paths)

    def _path(self, source: int, target: int, arcs: list[int]) -> Path:
        """A flow may hold loops that cost nothing. The path leaves them out."""
        graph = nx.DiGraph(self._network.arcs[i][:2] for i in arcs)
        graph.add_node(source)
        return tuple(self._network.names[node] for node in nx.shortest_path(graph, source, target))
