"""How many instances let a function survive the loss of a host or rack at the least CPU.

If `spare` of `count` instances can fail together, each needs 1 / (count - spare) of the function's
CPU. So more instances need less in all: double for two, a third more for four. What each instance
needs for itself, and sizes that round up, pull the other way. Every count is therefore priced.
For a running chain, the ways that leave its instances as they are come before the cheaper ones.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU
from chainfit.planner.narrowing import cpu_demands, function_names, room_with_staying
from chainfit.rules import mobility
from chainfit.rules.spread import Spread, most_together

_RANKS_TRIED = (0, 1, 2, 4, 8, 16, 32, 64)
_SPARES_TRIED = 3


class Way(NamedTuple):
    disturbs: bool
    """Some running instance would have to restart, move or stop."""
    total_cpu: int
    instances: int
    spare: int


def cheapest_ways_to_survive(request: Request) -> Iterator[dict[str, Way]]:
    """The cheapest way for every function, then ever dearer ones for when those do not all fit."""
    ways = _ways_by_function(request)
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


def ways_that_keep_state(request: Request) -> dict[str, Way]:
    """For the stateful functions whose instances can all stay only with another `spare`."""
    previous = request.previous
    assert previous is not None
    edited = replace(previous, chain=request.chain)
    guarded = {
        instance.function
        for instance in previous.instances
        if instance.function in function_names(request.chain)
        and mobility.guards_state(edited, instance, request.ledger.platform, "replace")
    }
    found = {}
    for name, ways in _ways_by_function(request).items() if guarded else ():
        undisturbed = [way for way in ways if not way.disturbs]
        spares = {way.spare for way in undisturbed}
        if name in guarded and spares and request.spare.get(name, 1) not in spares:
            found[name] = undisturbed[0]
    return found


def _ways_by_function(request: Request) -> dict[str, list[Way]]:
    """Best first."""
    ways = {}
    for name, cpu in cpu_demands(request).items():
        every = _ways(request, request.chain.spec.function(name), cpu)
        ways[name] = sorted(w for w in every if not (request.only_displaced and w.disturbs))
    return ways


def _ways(request: Request, function: Function, cpu: int) -> Iterator[Way]:
    """For each count, the fewest spare instances at which the function alone would fit.

    If the running instances are closer together than that allows, also the fewest that they keep.
    """
    ledger = request.ledger
    spec = request.chain.spec
    staying = request.staying(function)
    together = most_together(ledger, staying, spec.survives)
    smallest = min((instance.resources.get(CPU, 0) for instance in staying), default=math.inf)
    hosts = request.hosts_for(function).copy()
    hosts[[ledger.index[instance.host] for instance in staying]] = True
    racks = len(np.unique(ledger.rack_of[hosts]))
    domains = max(racks if spec.survives == "rack" else int(hosts.sum()), 1)

    def first_that_fits(count: int, fewest: int) -> Way | None:
        for spare in range(fewest, min(fewest + _SPARES_TRIED, count)):
            own = {function.name: spare}
            each = ledger.shaper(request.chain, own).size(function, cpu, count)
            if each and Spread(spec, request.replicas, own).can_hold(
                ledger, function.name, count, room_with_staying(request, function, each)
            ):
                disturbs = count < len(staying) or spare < together or each[CPU] > smallest
                return Way(disturbs, count * each[CPU], count, spare)
        return None

    for count in range(function.min_instances, function.most_instances + 1):
        fewest = -(-count // domains)
        ways = {first_that_fits(count, spare) for spare in {fewest, max(fewest, together)}}
        yield from filter(None, ways)
