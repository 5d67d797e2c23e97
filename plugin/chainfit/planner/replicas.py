"""Keeps the instances that `minInstances` asks for on as many hosts as have room for them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import Function, ServiceChain
from chainfit.planner.narrowing import SINGLED_OUT, cpu_demands, room_with_staying
from chainfit.rules.spread import Replicas, most_together


def ever_closer_replicas(request: Request, wanted: ServiceChain) -> Iterator[Request]:
    """First as far apart as the hosts allow, then ever closer, and last with no such rule."""
    ledger = request.ledger
    spec = wanted.spec
    replicated = [f for f in spec.functions if f.min_instances > 1 and f.spread == "none"]
    if not replicated or spec.spread != "none":
        yield request
        return
    demands = cpu_demands(request)
    replicas = {}
    for function in replicated:
        ordinals = _first_ordinals(request, function)
        staying = (i for i in request.staying(function) if i.ordinal in ordinals)
        most = _fewest_on_one_host(request, function, demands[function.name])
        most = max(most, most_together(ledger, staying, "host"))
        if most < function.min_instances:
            replicas[function.name] = Replicas(ordinals, most)
    while replicas:
        yield replace(request, replicas=replicas)
        for name in list(replicas)[:SINGLED_OUT] if len(replicas) > 1 else ():
            yield replace(request, replicas=_doubled(replicas, {name}))
        replicas = _doubled(replicas, set(replicas))
    yield request


def _first_ordinals(request: Request, function: Function) -> Sequence[int]:
    running = request.previous.instances_of(function.name) if request.previous else ()
    asked = function.min_instances
    return request.shaper.ordinals(function.name, max(asked, len(running)))[:asked]


def _doubled(replicas: Mapping[str, Replicas], names: set[str]) -> dict[str, Replicas]:
    """Lets twice as many of those functions share a host, but not all of them in one step."""
    closer = dict(replicas)
    for name in names:
        ordinals, most = closer.pop(name)
        if most < len(ordinals) - 1:
            closer[name] = Replicas(ordinals, min(2 * most, len(ordinals) - 1))
    return closer


def _fewest_on_one_host(request: Request, function: Function, cpu: int) -> int:
    """How many replicas must share a host even if this function had the cluster to itself."""
    count = function.min_instances
    each = request.shaper.size(function, cpu, function.most_instances)
    if each is None:
        return count
    room = room_with_staying(request, function, each)
    return next((n for n in range(1, count) if np.minimum(room, n).sum() >= count), count)
