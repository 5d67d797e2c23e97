"""An order that suits where the functions can run, which the orders of least bandwidth ignore.

A narrow beam builds it backwards from the egress. A partial order is ranked by the longest detour
that any function not yet in it would still force. There are factorially many orders, and this takes
only WIDTH × functions² shortest-path searches.
"""

from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.cluster.routing import Router
from chainfit.embedding.adaptive.scoring import Scoring
from chainfit.embedding.counts import least_counts
from chainfit.embedding.request import Request
from chainfit.shaping.orders import Order
from chainfit.shaping.traffic import serial

WIDTH = 3
MAX_FUNCTIONS = 24


class _Tail(NamedTuple):
    bound: float
    order: Order
    onward: Vector
    """From each place, the least score of going through these functions and leaving."""


def order_by_place(request: Request, scoring: Scoring, router: Router) -> Order | None:
    spec = request.chain.spec
    network = request.ledger.network
    tied_down = request.ledger.offer_free or any(f.host_selector for f in spec.functions)
    if spec.order == "fixed" or not tied_down or len(spec.functions) > MAX_FUNCTIONS:
        return None
    best = request.orders()[0]
    if request.settings.max_orders == 1 or not (
        shape := request.shaper.shape(serial(best), least_counts(request, serial(best)))
    ):
        return None
    own = {n.function: scoring.options(shape, n).best for n in shape.nodes if n.role == "function"}
    if not all(np.isfinite(scores).any() for scores in own.values()):
        return None
    lengths = scoring.lengths(spec.bandwidth)
    zero = np.zeros(len(network.names))

    def towards(places: tuple[str, ...]) -> Vector:
        arrival = np.full(len(zero), np.inf)
        arrival[network.places(places)] = 0
        return router.cheapest_onward(lengths, arrival)

    # Links are taken to be as long one way as the other.
    entering = towards(spec.ingress.at) if spec.ingress else zero
    beam = [
        _Tail(0, (), sum((towards(point.at) / len(spec.egress) for point in spec.egress), zero))
    ]
    for _ in best:
        longer = []
        for tail in beam:
            rest = [f for f in best if f not in tail.order]
            for function in reversed(rest):
                if not any(function.name in other.after for other in rest):
                    onward = router.cheapest_onward(lengths, tail.onward + own[function.name])
                    others = [own[f.name] for f in rest if f is not function]
                    least = sum(float(scores.min()) for scores in others)
                    detours = (entering + onward + s - s.min() for s in others or [zero])
                    bound = least + max(float(d.min()) for d in detours)
                    longer.append(_Tail(round(bound, 6), (function, *tail.order), onward))
        beam = sorted(longer, key=lambda tail: tail.bound)[:WIDTH]
    return beam[0].order
