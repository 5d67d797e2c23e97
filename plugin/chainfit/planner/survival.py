"""How many instances let a function survive the loss of a host or rack at the least CPU.

If `spare` of `count` instances can fail together, each needs 1 / (count - spare) of the function's
CPU. So more instances need less in all: double for two, a third more for four. What each instance
needs for itself, and sizes that round up, pull the other way. Every count is therefore priced.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU
from chainfit.rules import capacity
from chainfit.rules.spread import Spread
from chainfit.shaping.traffic import serial

_RANKS_TRIED = (0, 1, 2, 4, 8, 16, 32, 64)
_SPARES_TRIED = 3


class Way(NamedTuple):
    total_cpu: int
    instances: int
    spare: int


def cheapest_ways_to_survive(request: Request) -> Iterator[dict[str, Way]]:
    """The cheapest way for every function, then ever dearer ones for when those do not all fit."""
    demands = request.shaper.demands(serial(request.orders()[0]))
    ways = {function.name: sorted(_ways(request, function, cpu)) for function, cpu in demands}
    if not all(ways.values()):
        return
    cheapest = {name: own[0] for name, own in ways.items()}
    yield cheapest
    flexible = [name for name, own in ways.items() if len(own) > 1]
    for name in flexible[: len(_RANKS_TRIED)] if len(flexible) > 1 else ():
        yield cheapest | {name: ways[name][1]}
    for rank in _RANKS_TRIED[1:]:
        if rank < max(map(len, ways.values())):
            yield {name: own[min(rank, len(own) - 1)] for name, own in ways.items()}


def _ways(request: Request, function: Function, cpu: int) -> Iterator[Way]:
    """For each count, the fewest spare instances at which the function alone would fit."""
    ledger = request.ledger
    spec = request.chain.spec
    hosts = request.hosts_for(function)
    racks = len(np.unique(ledger.rack_of[hosts]))
    domains = max(racks if spec.survives == "rack" else int(hosts.sum()), 1)
    for count in range(function.min_instances, function.most_instances + 1):
        fewest = -(-count // domains)
        for spare in range(fewest, min(fewest + _SPARES_TRIED, count)):
            own = {function.name: spare}
            each = ledger.shaper(request.chain, own).size(function, cpu, count)
            if each and Spread(spec, request.replicas, own).can_hold(
                ledger, function.name, count, capacity.room_for(ledger, each, hosts)
            ):
                yield Way(count * each[CPU], count, spare)
                break
