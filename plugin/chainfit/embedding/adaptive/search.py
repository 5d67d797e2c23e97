"""The search over shapes: which orders, layers and counts are given to the beam."""

import math
from collections.abc import Iterable
from functools import partial
from itertools import islice
from typing import NamedTuple

from chainfit.embedding.adaptive import counts as counting
from chainfit.embedding.adaptive.beam import Beam
from chainfit.embedding.adaptive.packing import pack
from chainfit.embedding.adaptive.scoring import DISRUPTION, MONEY, Scoring
from chainfit.embedding.berths import REMOVE
from chainfit.embedding.draft import Draft, Embedding
from chainfit.embedding.request import Request
from chainfit.embedding.routing import Router
from chainfit.shaping.layers import stage_names
from chainfit.shaping.traffic import Composition

NARROW, WIDE = 4, 32
HASTE = (0, 0.3 * MONEY, 3 * MONEY, 1000 * MONEY)
"""Ever more weight on hops and delay, for when the cheapest paths break a limit."""
MAX_SHAPES = 48
"""Tried beyond the first of each composition."""
SMALL_NETWORK = 64
"""Nodes up to which a wide beam costs next to nothing."""


class Merit(NamedTuple):
    """Lower is better, field by field."""

    disruption: float
    money: float
    splits: int
    delay: int
    score: float


class Candidate(NamedTuple):
    merit: Merit
    draft: Draft
    composition: Composition


class ShapeSearch:
    def __init__(self, request: Request) -> None:
        self._request, self._scoring = request, Scoring(request)
        spec, network = request.chain.spec, request.ledger.network
        limited = spec.max_hops is not None or spec.max_delay is not None
        self._routers = [
            Router(network, partial(self._scoring.lengths, haste=haste))
            for haste in (HASTE if limited else HASTE[:1])
        ]
        self._compositions = request.compositions()
        self._layered = any(len(stage) > 1 for way in self._compositions for stage in way)
        self._priced = self._scoring.per_money > 0
        self._small = len(network.names) <= SMALL_NETWORK
        self._thorough = self._small and (self._priced or limited)
        self._tried: set[object] = set()
        self._best: Candidate | None = None

    def run(self) -> Embedding | None:
        request, width = self._request, WIDE if self._thorough or self._request.previous else NARROW
        least = [(way, counting.least_counts(request, way)) for way in self._compositions]
        for way, counts in least:
            before = counting.counts_like_before(request, way) if request.previous else ()
            self._try(way, [*before, counts], width)
        if self._best is None:
            self._try_harder(least)
        if self._best and (request.previous or (self._priced and self._thorough)):
            self._refine(width)
        return self._best.draft.embedding() if self._best else None

    def _try_harder(self, least: list[tuple[Composition, dict[str, int]]]) -> None:
        """A wider beam, then ever more instances, then the counts that the fragments suggest."""
        request = self._request
        for way, counts in least:
            self._try(way, [counts], WIDE)
        finer = [(way, counting.finer_counts(request, counts)) for way, counts in least]
        rounds = MAX_SHAPES if self._small else MAX_SHAPES // 8
        for _ in range(max(rounds // len(least), 1)):
            for way, options in finer if self._best is None else ():
                self._try(way, islice(options, 1), WIDE if self._small else NARROW)
        for way, counts in least[: MAX_SHAPES // 8]:
            if self._best is None and (packed := pack(request, way)):
                self._try(way, [packed.shape.counts()], WIDE)
            for option in counting.even_counts(request, counts):
                if self._best is None:
                    self._try(way, [option], WIDE if self._small else NARROW)

    def _refine(self, width: int) -> None:
        """One more instance can let a function stay on its hosts, or reach cheaper ones."""
        limit, best = len(self._tried) + MAX_SHAPES, None
        while best is not self._best and len(self._tried) < limit:
            best = self._best
            assert best is not None
            if best.merit.disruption or best.merit.money:
                options = counting.one_more(self._request, best.draft.shape.counts())
                self._try(best.composition, islice(options, MAX_SHAPES), width)

    def _try(self, composition: Composition, options: Iterable[dict[str, int]], width: int) -> None:
        for counts in options:
            attempt = (stage_names(composition), tuple(sorted(counts.items())), width)
            if attempt in self._tried:
                continue
            self._tried.add(attempt)
            if (shape := self._request.shaper.shape(composition, counts)) is None:
                continue
            beam = Beam(self._request, shape, self._scoring)
            for router in self._routers:
                found = beam.search(
                    router, width, self._bound() if router is self._routers[0] else math.inf
                )
                if found:
                    candidate = Candidate(
                        self._merit(found.draft, found.score), found.draft, composition
                    )
                    if self._best is None or candidate.merit < self._best.merit:
                        self._best = candidate
                    if not (self._priced and self._thorough):
                        break

    def _bound(self) -> float:
        """A score above which a draft must be dearer than the best so far."""
        if self._best is None or not self._priced or self._request.previous:
            return math.inf
        return self._best.merit.money * self._scoring.per_money + 0.05 * MONEY

    def _merit(self, draft: Draft, score: float) -> Merit:
        nodes, previous = draft.shape.nodes, self._request.previous
        disruption = float(sum(berth.disruption for berth in draft.berths))
        score -= disruption * DISRUPTION
        if previous:
            staying = sum(self._request.former_instance(node) is not None for node in nodes)
            disruption += REMOVE * (len(previous.instances) - staying)
        return Merit(
            disruption,
            float(f"{draft.money:.9g}"),
            sum(node.role == "function" for node in nodes),
            max(draft.delays) if self._layered else 0,
            score,
        )
