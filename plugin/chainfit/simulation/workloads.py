"""Draws the arrivals of a scenario."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from random import Random
from typing import Any

from chainfit.model.chain import ServiceChain
from chainfit.model.document import API_VERSION
from chainfit.shaping.orders import best_orders
from chainfit.simulation.draws import BadDraw, Drawer
from chainfit.simulation.scenario import Contender, DailyCurve, Workload
from chainfit.simulation.trace import Arrival

AT = ("spec", "workload")


def arrivals_from(
    workload: Workload,
    hosts: Sequence[str],
    chance: Random,
    read: Callable[[dict[str, Any]], ServiceChain],
) -> Iterator[Arrival]:
    drawer = Drawer(chance, hosts)
    clock = 0.0
    for number in range(workload.requests) if workload.requests else count():
        # Thinning: candidates come at the peak rate, and the curve lets its share through.
        while True:
            clock += chance.expovariate(workload.rate)
            level = _level(workload.daily, clock) if workload.daily else 1
            if level == 1 or chance.random() < level:
                break
        if clock >= (workload.duration or math.inf):
            return
        spec = drawer.draw(workload.chain, (*AT, "chain"))
        metadata = {"name": f"simulated-{number}"}
        chain = read(
            {"apiVersion": API_VERSION, "kind": "ServiceChain", "metadata": metadata, "spec": spec}
        )
        if level != 1:
            chain = chain.with_spec(bandwidth=round(chain.spec.bandwidth * level))
        now = math.floor(clock) if workload.slotted else clock
        yield Arrival(now, now + _lifetime(workload, drawer), chain)


def _level(curve: DailyCurve, time: float) -> float:
    step = int(time / curve.period * curve.steps) % curve.steps
    return 1 - 2 * min(step, curve.steps - step) / curve.steps * (1 - curve.low)


def _lifetime(workload: Workload, drawer: Drawer) -> float:
    if workload.lifetime is None:
        return math.inf
    try:
        lifetime = float(drawer.draw(workload.lifetime, (*AT, "lifetime")))
    except (TypeError, ValueError):
        lifetime = math.nan
    if not lifetime >= 0:
        raise BadDraw((*AT, "lifetime"), "must give a number of zero or more, without a unit")
    return lifetime


def as_contender_sees(arrival: Arrival, contender: Contender) -> Arrival:
    if contender.order is None:
        return arrival
    orders = best_orders(arrival.chain.spec, contender.max_orders)
    order = orders[0 if contender.order == "best" else -1]
    return arrival._replace(chain=arrival.chain.with_spec(order="fixed", functions=order))
