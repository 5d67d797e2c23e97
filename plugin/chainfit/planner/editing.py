"""The quick way to plan the usual edit on racks: a new image, more CPU, one function more or less.

It is greedy. Of a few likely instance counts it takes those that promise the least disruption. Each
instance then gets its least disruptive candidate, and a new copy the cheapest host. If one of
them cannot have that candidate, the beam search of `adaptive` takes over.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chainfit.cluster.routing import Router
from chainfit.embedding import disruption
from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.counts import counts_like_before
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.embedding.reuse import running_order
from chainfit.model.chain import Function
from chainfit.planner.move_costs import MoveCosts, cheapest
from chainfit.rules.limits import end_points
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.shape import Counts, Shape
from chainfit.shaping.traffic import serial


class _Option(NamedTuple):
    least_disruption: float
    shape: Shape
    candidates: list[Candidates]


class Editor(Adaptive):
    """The policy for running chains, whichever policy places new ones."""

    def __init__(self, costs: MoveCosts) -> None:
        super().__init__()
        self._costs = costs

    def embed(self, request: Request) -> Embedding | None:
        best = min(_options(request), key=lambda option: option.least_disruption, default=None)
        greedy = best and best.least_disruption < math.inf and self._greedily(request, best)
        return greedy or super().embed(request)

    def _greedily(self, request: Request, option: _Option) -> Embedding | None:
        assert request.previous is not None
        network = request.ledger.network
        ends = end_points(request.previous)
        places = [
            network.index.get(ends.get(own.node.name, ""))
            if own.node.role == "end"
            else _settled_at(own)
            for own in option.candidates
        ]
        router = Router(network)
        partial = PartialPlacement(request, option.shape)
        for position, own in enumerate(option.candidates):
            choices = self._choices(request, option.shape, position, own, places, partial)
            extended = next(filter(None, (partial.extended(c, router) for c in choices)), None)
            if extended is None:
                return None
            partial = extended
            places[position] = partial.candidates[-1].place
        return partial.embedding()

    def _choices(
        self,
        request: Request,
        shape: Shape,
        position: int,
        own: Candidates,
        places: list[int | None],
        partial: PartialPlacement,
    ) -> Iterator[Candidate]:
        """Only candidates with the node's least disruption, best first."""
        place = places[position]
        if place is not None:
            yield from sorted(own.at(place), key=lambda candidate: candidate.disruption)[:1]
        elif not _could_split_instead(own, shape.counts()):
            traffic = [
                (other, edge.bps + edge.reply)
                for edge in shape.edges
                if position in (edge.source, edge.target)
                and (other := places[edge.source + edge.target - position]) is not None
            ]
            costs = self._costs.beside(own.node.resources, traffic, request.chain.spec)
            yield from map(own.start, cheapest(costs, own.startable & partial.far_enough()))


def _options(request: Request) -> Iterator[_Option]:
    """None where money or a choice of layers counts, which only the beam search weighs."""
    ledger = request.ledger
    spec = request.chain.spec
    priced = ledger.network.priced or ledger.offer_free or any(f.shared for f in spec.functions)
    if not ledger.network.is_tree or priced or may_run_in_parallel(spec):
        return
    if (order := running_order(request)) is None:
        return
    seen = []
    for counts in counts_like_before(request, serial(order)):
        if counts not in seen and (shape := request.shaper.shape(serial(order), counts)):
            seen.append(counts)
            candidates = [Candidates(request, shape, node) for node in shape.nodes]
            least = disruption.of_shape(request, shape) + sum(map(_least_disruption, candidates))
            yield _Option(least, shape, candidates)
            if not least:
                return


def _settled_at(own: Candidates) -> int | None:
    """The running copy's host, if the instance can stay or restart there."""
    home = own.home
    return home if home is not None and any(c.kind != "recreate" for c in own.at(home)) else None


def _least_disruption(own: Candidates) -> float:
    if own.node.role == "end":
        return 0
    if (home := _settled_at(own)) is not None:
        return min(candidate.disruption for candidate in own.at(home))
    return own.disruption_elsewhere if np.any(own.startable) else math.inf


def _could_split_instead(own: Candidates, counts: Counts) -> bool:
    """Whether an instance that would have to move might stay if its function were split further."""
    function = own.node.workload
    if own.home is None or not isinstance(function, Function):
        return False
    return counts[function.name] < function.most_instances
