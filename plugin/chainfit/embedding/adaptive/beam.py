"""A beam search that places a shape node by node, on any network.

Partial placements are ranked by their score so far plus an estimate of the rest: the cheapest way
to finish if the chain's own instances never got in each other's way. That is found backwards along
the chain, and with it a narrow beam is enough. A beam was chosen because it can hold any rule that
a partial placement can check. It costs about one shortest-path search for each node and beam entry.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.cluster.routing import Router
from chainfit.embedding.adaptive.scoring import Scoring
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.shaping.shape import Edge, Shape

TRIES_PER_ENTRY = 8
"""The places that are tried to fill each entry of the beam."""
MAX_WORK = 20_000
"""The most beam entries times nodes and edges. Very large shapes get a narrower beam."""


class Scored(NamedTuple):
    partial: PartialPlacement
    score: float
    ahead: float = 0
    """The estimate for what is not placed yet."""


class Beam:
    def __init__(self, request: Request, shape: Shape, scoring: Scoring) -> None:
        self._request = request
        self._shape = shape
        self._scoring = scoring
        self._size = len(request.ledger.network.names)
        self._into = shape.edges_into()
        self._options = [scoring.options(shape, node) for node in shape.nodes]
        self._own = [options.best for options in self._options]
        self._slack: list[tuple[str, list[Vector]]] | None = None
        self.steps = 0
        """The work done so far. Building a partial placement is one step, and one for each link."""
        self.held_back = False
        """Whether a limit on hops or delay has ruled out a partial placement."""

    def search(self, router: Router, width: int, bound: float = math.inf) -> Scored | None:
        """The best complete placement found, unless its score could not be under `bound`."""
        if self._slack is None and self._least_score() < bound:
            self._slack = self._limit(router)  # which rules out places, and so may raise that score
        if self._slack is None or self._least_score() >= bound:
            return None
        width = max(1, min(width, MAX_WORK // (len(self._shape.edges) + len(self._shape.nodes))))
        onward, ahead = self._estimates(router)
        beam = [Scored(PartialPlacement(self._request, self._shape), 0)]
        for node in range(len(self._shape.nodes)):
            # What each entry still expects to pay, apart from this node and all that follows it.
            settled = [
                s.ahead
                - sum(onward[e][s.partial.candidates[e.source].place] for e in self._into[node])
                for s in beam
            ]
            ranks = self._ranks(beam, node, router) + (self._own[node] + ahead[node])
            ranks += np.array([[s.score + rest] for s, rest in zip(beam, settled, strict=True)])
            children: list[Scored] = []
            self.steps += len(beam) * (1 + self._size // 50)
            # The ranks do not know which hosts the chain itself has filled, which rank first.
            tries = width * TRIES_PER_ENTRY + sum(len(set(s.partial.hosts())) for s in beam)
            for row, place in _best_cells(ranks, tries, bound):
                estimate = settled[row] + ahead[node][place]
                for partial, score in self._extensions(beam[row], node, place, router):
                    if all(
                        getattr(partial, used)[-1] <= most[node][place]
                        for used, most in self._slack
                    ):
                        children.append(Scored(partial, score, estimate))
                    else:
                        self.held_back = True
                if len(children) >= width:
                    break
            if not children:
                return None
            beam = children
        return min(beam, key=lambda scored: scored.score)

    def might_fit(self) -> bool:
        """False if the shape would not fit even if its instances never got in each other's way."""
        router = Router(self._request.ledger.network)
        self._limit(router)
        _, ahead = self._estimates(router)
        finishing = (own + rest for own, rest in zip(self._own, ahead, strict=True))
        return all(np.isfinite(scores).any() for scores in finishing)

    def _least_score(self) -> float:
        return float(sum(scores.min(initial=np.inf) for scores in self._own))

    def _extensions(
        self, parent: Scored, node: int, place: int, router: Router
    ) -> Iterator[tuple[PartialPlacement, float]]:
        self.steps += 1 + len(self._into[node])
        for candidate in self._options[node].candidates.at(place):
            if partial := parent.partial.extended(candidate, router, limits=False):
                starts = candidate.kind == "start"
                own = (
                    self._options[node].starting[place]
                    if starts
                    else self._scoring.of_existing(candidate)
                )
                yield partial, parent.score + float(own) + partial.length - parent.partial.length

    def _ranks(self, beam: list[Scored], node: int, router: Router) -> Vector:
        """By beam entry and place, the length of the paths into `node`; infinite if ruled out."""
        ranks = np.zeros((len(beam), self._size))
        for edge in self._into[node]:
            router.explore((s.partial.candidates[edge.source].place for s in beam), edge.bps)
        for row, (partial, _, _) in zip(ranks, beam, strict=True):
            for edge in self._into[node]:
                row += router.distances(partial.candidates[edge.source].place, edge.bps)
            if self._request.spread.applies:
                row[np.flatnonzero(~partial.far_enough())] = np.inf
        return ranks

    def _estimates(self, router: Router) -> tuple[dict[Edge, Vector], list[Vector]]:
        """By place of its source, each edge's part of what lies ahead; and each node's sum."""
        nodes = self._shape.nodes
        apart = self._request.chain.spec.spread != "none"
        ahead = [np.zeros(self._size) for _ in nodes]
        copies = [edge.source for edge in self._shape.edges if edge.multicast]
        onward: dict[Edge, Vector] = {}
        for node in reversed(range(len(nodes))):
            alike: dict[tuple[int, bool, int], Vector] = {}
            for edge in self._into[node]:
                must_leave = apart and "end" not in (nodes[edge.source].role, nodes[node].role)
                kind = (edge.bps, must_leave, copies.count(edge.source) if edge.multicast else 1)
                if kind not in alike:
                    arrival = (self._own[node] + ahead[node]) / len(self._into[node])
                    lengths = router.lengths(edge.bps) / kind[2]
                    alike[kind] = router.cheapest_onward(lengths, arrival, must_leave)
                onward[edge] = alike[kind]
                ahead[edge.source] += alike[kind]
        return onward, ahead

    def _limit(self, router: Router) -> list[tuple[str, list[Vector]]]:
        """For each limit, the most that may have been used when a node ends at each place."""
        spec = self._request.chain.spec
        network = router.network
        nodes = self._shape.nodes
        limits = [
            ("hops", spec.max_hops, np.ones(network.routable), False),
            ("delays", spec.max_delay, network.arc_delays, True),
        ]
        slack = []
        for kind, limit, lengths, counts_work in limits:
            if limit is None:
                continue
            still_needed = [np.zeros(self._size) for _ in nodes]
            for node in reversed(range(len(nodes))):
                if nodes[node].is_tap:  # no packet waits for it
                    continue
                workload = nodes[node].workload
                work = workload.latency if workload and counts_work else 0
                arrival = np.where(np.isfinite(self._own[node]), still_needed[node] + work, np.inf)
                if self._into[node]:
                    least = router.cheapest_onward(lengths, arrival)
                    for edge in self._into[node]:
                        np.maximum(still_needed[edge.source], least, out=still_needed[edge.source])
                self._own[node] = np.where(arrival <= limit, self._own[node], np.inf)
            slack.append((kind, [limit - needed for needed in still_needed]))
        return slack


def _best_cells(ranks: Vector, most: int, bound: float) -> Iterator[tuple[int, int]]:
    """The rows and columns of the lowest ranks under `bound`, lowest first."""
    flat = ranks.ravel()
    if len(flat) > most:
        bound = min(bound, np.nextafter(np.partition(flat, most)[most], math.inf))
    cells = np.flatnonzero(flat < bound)
    for cell in cells[np.argsort(flat[cells], kind="stable")][:most].tolist():
        yield divmod(cell, ranks.shape[1])
