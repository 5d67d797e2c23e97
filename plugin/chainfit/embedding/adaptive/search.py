"""The general search: decides which orders, layers and instance counts the beam is given.

There are exponentially many shapes, so it starts from the fewest instances of each composition. It
widens the beam and adds instances only if that fails, and then climbs to neighbouring counts only
where those might be cheaper. A budget of beam steps bounds the whole.
"""

import functools
import math
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from chainfit.cluster.network import Network
from chainfit.cluster.routing import Router
from chainfit.embedding import counts as counting
from chainfit.embedding.adaptive.beam import Beam
from chainfit.embedding.adaptive.order_by_place import order_by_place
from chainfit.embedding.adaptive.packing import pack
from chainfit.embedding.adaptive.scoring import DISRUPTION, MONEY, Scoring
from chainfit.embedding.disruption import of_shape
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.embedding.reuse import running_composition, running_order
from chainfit.rules.limits import is_limited
from chainfit.shaping.layers import stage_names
from chainfit.shaping.traffic import Composition

NARROW = 4
MEDIUM = 12
WIDE = 32
"""Widths of the beam. They trade time against cost, as the optimality benchmark shows."""
HASTE = (0, 0.3 * MONEY, 3 * MONEY, 1000 * MONEY)
"""Ever more weight on hops and delay, for when the cheapest paths break a limit."""
MAX_SHAPES = 48
"""How many shapes are tried beyond the first of each composition."""
MAX_STEPS = 100_000
MAX_STEPS_IF_QUICK = 4_000
SMALL_NETWORK = 64
"""The hosts and switches up to which a wide beam costs next to nothing."""


def is_small(network: Network) -> bool:
    return len(network.names) <= SMALL_NETWORK


class Merit(NamedTuple):
    """Lower is better, field by field."""

    disruption: float
    money: float
    splits: int
    delay: int
    score: float


class Solution(NamedTuple):
    merit: Merit
    partial: PartialPlacement
    composition: Composition


class ShapeSearch:
    def __init__(self, request: Request) -> None:
        self._request = request
        self._scoring = Scoring(request)
        spec = request.chain.spec
        network = request.ledger.network
        self._routers = [
            Router(network, functools.partial(self._scoring.lengths, haste=haste))
            for haste in (HASTE if is_limited(spec) else HASTE[:1])
        ]
        self._compositions = self._worth_trying()
        self._layered = any(len(stage) > 1 for way in self._compositions for stage in way)
        self._priced = self._scoring.per_money > 0
        self._small = is_small(network) and not request.quick
        self._thorough = self._small and self._priced
        self._steps_left = MAX_STEPS_IF_QUICK if request.quick else MAX_STEPS
        self._reserve = self._steps_left // 2
        """The steps kept for even counts, which adding one instance at a time may never reach."""
        self._tried: set[object] = set()
        self._best: Solution | None = None

    def _worth_trying(self) -> list[Composition]:
        request = self._request
        kept = running_composition(request) if request.previous else None
        more = (
            running_order(request) if request.previous else None,
            order_by_place(request, self._scoring, self._routers[0]),
        )
        ways = request.compositions([*request.orders(), *filter(None, more)])
        return [kept, *(way for way in ways if way != kept)] if kept else ways

    def run(self) -> Embedding | None:
        request = self._request
        width = WIDE if self._small and request.previous else MEDIUM if self._thorough else NARROW
        least = [(way, counting.least_counts(request, way)) for way in self._compositions]
        for way, counts in least:
            before = counting.counts_like_before(request, way) if request.previous else ()
            # The estimate is looser for branches, which must meet again at one merger.
            branching = self._priced and any(len(stage) > 1 for stage in way)
            self._try(way, [*before, counts], max(width, MEDIUM) if branching else width)
        if self._best is None:
            self._try_harder(least)
        if self._best and not request.quick and (request.previous or self._thorough):
            self._refine(least, width)
        return self._best.partial.embedding() if self._best else None

    def run_once(self) -> Embedding | None:
        """One narrow beam for each composition, with the most weight on hops and delay.

        It is for a chain whose limits the fast search could not keep with any counts. More beams
        then take hundreds of times as long, and on the datacenter workload place no further chain.
        """
        self._routers = self._routers[-1:]
        for way in self._compositions:
            self._try(way, [counting.least_counts(self._request, way)], NARROW)
        return self._best.partial.embedding() if self._best else None

    def _try_harder(self, least: list[tuple[Composition, dict[str, int]]]) -> None:
        """A wider beam, then ever more instances, then the counts that the fragments suggest."""
        request = self._request
        width = WIDE if self._small else NARROW
        for way, counts in () if request.quick else least:
            self._try(way, [counts], WIDE)
        finer = [(way, counting.finer_counts(request, counts)) for way, counts in least]
        for _ in range(max(MAX_SHAPES // len(least) // (1 if self._small else 8), 1)):
            for way, options in finer if self._best is None else ():
                if self._steps_left > self._reserve:
                    self._try(way, islice(options, 1), width)
        for way, counts in least[: MAX_SHAPES // 8]:
            if self._best is None and (packed := pack(request, way)):
                self._try(way, [packed.shape.counts()], WIDE)
            for option in counting.even_counts(request, counts):
                if self._best is None:
                    self._try(way, [option], width)

    def _refine(self, least: list[tuple[Composition, dict[str, int]]], width: int) -> None:
        """Another split can let a function stay on its hosts, or make room on cheaper ones."""
        request = self._request
        for way, counts in () if request.previous else least:
            if self._best and self._best.merit.money:
                self._try(
                    way,
                    islice(counting.finer_counts(request, counts), MAX_SHAPES // len(least)),
                    width,
                )
        limit = len(self._tried) + MAX_SHAPES
        best = None
        while best is not self._best and len(self._tried) < limit:
            best = self._best
            assert best is not None
            if best.merit.disruption or best.merit.money:
                options = counting.one_more(request, best.partial.shape.counts())
                self._try(best.composition, islice(options, MAX_SHAPES), width)

    def _try(self, composition: Composition, options: Iterable[dict[str, int]], width: int) -> None:
        for counts in options:
            attempt = (stage_names(composition), tuple(sorted(counts.items())), width)
            if attempt not in self._tried and self._steps_left > 0:
                self._tried.add(attempt)
                if shape := self._request.shaper.shape(composition, counts):
                    self._search(Beam(self._request, shape, self._scoring), composition, width)

    def _search(self, beam: Beam, composition: Composition, width: int) -> None:
        for router in self._routers:
            found = beam.search(
                router, width, self._bound() if router is self._routers[0] else math.inf
            )
            if found:
                merit = self._merit(found.partial, found.score)
                if self._best is None or merit < self._best.merit:
                    self._best = Solution(merit, found.partial, composition)
            if not beam.held_back or (found and not self._priced):
                break
        self._steps_left -= beam.steps

    def _bound(self) -> float:
        """A score above which a partial placement must be dearer than the best so far."""
        if self._best is None or not self._priced or self._request.previous:
            return math.inf
        return self._best.merit.money * self._scoring.per_money + 0.05 * MONEY

    def _merit(self, partial: PartialPlacement, score: float) -> Merit:
        nodes = partial.shape.nodes
        disruption = float(sum(candidate.disruption for candidate in partial.candidates))
        score -= disruption * DISRUPTION
        disruption += of_shape(self._request, partial.shape)
        return Merit(
            disruption,
            self._scoring.money(partial),
            sum(node.role == "function" for node in nodes),
            max(partial.delays) if self._layered else 0,
            score,
        )
