"""Keeps the instances that `minInstances` asks for on as many hosts as have room for them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import Function, ServiceChain
from chainfit.planner.narrowing import SINGLED_OUT, cpu_demands
from chainfit.rules import capacity
from chainfit.rules.spread import Replicas, Spread


def ever_closer_replicas(request: Request, wanted: ServiceChain) -> Iterator[Request]:
    """First as far apart as the hosts allow, then ever closer, and last with no such rule."""
    ledger = request.ledger
    spec = wanted.spec
    replicated = [f for f in spec.functions if f.min_instances > 1 and f.spread == "none"]
    if not replicated or spec.spread != "none":
        yield request
        return
    running = Spread.as_it_runs(ledger, spec, request.previous).replicas if request.previous else {}
    demands = cpu_demands(request)
    replicas = {}
    for function in replicated:
        most = _fewest_on_one_host(request, function, demands[function.name])
        if function.name in running:
            most = max(most, running[function.name].most)
        if most < function.min_instances:
            replicas[function.name] = Replicas(function.min_instances, most)
    while replicas:
        yield replace(request, replicas=replicas)
        for name in list(replicas)[:SINGLED_OUT] if len(replicas) > 1 else ():
            yield replace(request, replicas=_doubled(replicas, {name}))
        replicas = _doubled(replicas, set(replicas))
    yield request


def _doubled(replicas: Mapping[str, Replicas], names: set[str]) -> dict[str, Replicas]:
    """Lets twice as many of those functions share a host, but not all of them in one step."""
    closer = dict(replicas)
    for name in names:
        count, most = closer.pop(name)
        if most < count - 1:
            closer[name] = Replicas(count, min(2 * most, count - 1))
    return closer


def _fewest_on_one_host(request: Request, function: Function, cpu: int) -> int:
    """How many replicas must share a host even if this function had the cluster to itself."""
    ledger = request.ledger
    count = function.min_instances
    each = request.shaper.size(function, cpu, function.most_instances)
    if each is None:
        return count
    room = capacity.room_for(ledger, each, request.hosts_for(function))
    running = request.previous.instances_of(function.name) if request.previous else ()
    for host, staying in Counter(
        i.host for i in running if i.name not in request.displaced
    ).items():
        if host in ledger.index:
            room[ledger.index[host]] += staying
    return next((n for n in range(1, count) if np.minimum(room, n).sum() >= count), count)
