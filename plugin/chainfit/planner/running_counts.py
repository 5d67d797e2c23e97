"""The instance counts that a running chain may have after a change, and those that it prefers."""

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU
from chainfit.planner.narrowing import Bounds, cpu_demands, narrowed
from chainfit.rules import mobility
from chainfit.shaping.traffic import composition_of

_LOSSES = ("none", "host", "rack")
"""What `survives` can ask, from the least to the most."""


def bounds_of_running(request: Request) -> Bounds:
    """The counts that keep the guards on a running chain."""
    previous = request.previous
    ledger = request.ledger
    assert previous is not None
    edited = replace(previous, chain=request.chain)
    shrinking = _shrinking(request)
    bounds = {}
    for function in request.chain.spec.functions:
        if not (instances := previous.instances_of(function.name)):
            continue
        count = len(instances)
        first = instances[0]
        displaced = [i for i in instances if i.name in request.displaced]
        if any(mobility.is_fenced(ledger, request.settings, i) for i in instances):
            bounds[function.name] = (count, count)
        elif request.only_displaced:
            # Only a migration keeps its state, and a migration cannot split it.
            migrates = mobility.guards_state(previous, first, ledger.platform, "replace") and any(
                i.state == "ready" and not mobility.is_on_failed_host(ledger, i) for i in displaced
            )
            splits = displaced and not migrates
            bounds[function.name] = (count, function.most_instances if splits else count)
        elif function.name not in shrinking and mobility.guards_state(
            edited, first, ledger.platform, "stop"
        ):
            bounds[function.name] = (count, function.most_instances)
    return bounds


def _former_demands(request: Request, previous: Placement) -> dict[str, int]:
    stages = composition_of(previous.chain.spec, previous.stages)
    return {f.name: cpu for f, cpu in request.ledger.shaper(previous.chain).demands(stages)}


def _shrinking(request: Request) -> set[str]:
    """The functions for which the edit asks less than runs: less CPU, or fewer instances."""
    previous = request.previous
    spec = request.chain.spec
    assert previous is not None
    was = _former_demands(request, previous)
    now = cpu_demands(request)
    if _LOSSES.index(spec.survives) < _LOSSES.index(previous.chain.spec.survives):
        return set(now)
    return {
        name
        for name in now.keys() & was.keys()
        if now[name] < was[name]
        or spec.function(name).min_instances < previous.chain.spec.function(name).min_instances
        or spec.function(name).shared > previous.chain.spec.function(name).shared
    }


def revisions(request: Request) -> Iterator[Request]:
    """A function that does not grow is split further only if nothing else fits."""
    previous = request.previous
    assert previous is not None
    if request.only_displaced:
        yield request
        return
    if request.chain.spec.is_scaled or previous.chain.spec.is_scaled:
        yield _at_running_sizes(request)
    was = _former_demands(request, previous)
    now = cpu_demands(request)
    bounds = {
        name: (1, count)
        for name in now.keys() & was.keys()
        if now[name] <= was[name]
        and (count := len(previous.instances_of(name)))
        < request.chain.spec.function(name).most_instances
    }
    oversizing = request.ledger.platform.changes != "in-place"
    for counted in (narrowed(request, bounds), request) if bounds else (request,):
        yield counted
        if oversizing:
            yield replace(counted, keeps_oversized=True)


def _at_running_sizes(request: Request) -> Request:
    """Scaling adds and removes instances of the size that runs, so that none restarts."""
    previous = request.previous
    shaper = request.shaper
    assert previous is not None
    demands = cpu_demands(request)
    oversized = _far_too_large(request, demands)

    def scaled(function: Function) -> dict[str, object]:
        running = previous.instances_of(function.name)
        if not running or running[0].shared or function.name in oversized:
            return {}
        size = min(instance.resources.get(CPU, 0) for instance in running)

        def fits(cpu: int, count: int) -> bool:
            each = shaper.size(function, cpu, count)
            return each is not None and each[CPU] <= size

        counts = range(function.min_instances, function.most_instances + 1)
        count = next((n for n in counts if fits(demands[function.name], n)), counts[-1])
        # New instances get the same size, or the next rise would have to restart them.
        amounts = range(demands[function.name], max(size * count, demands[function.name]) + 1)
        cpu = amounts[max(bisect_left(amounts, True, key=lambda c: not fits(c, count)) - 1, 0)]
        sized = {"cpu": cpu, "packet_time": None, "delay": function.latency}
        return {"min_instances": count, "max_instances": count, **sized}

    chain = request.chain.with_functions(scaled)
    return replace(request, chain=chain, keeps_oversized=not oversized)


def _far_too_large(request: Request, demands: Mapping[str, int]) -> set[str]:
    """Functions whose instances once had to grow, and even at their fewest are now half idle.

    Only a restart gives that CPU back, so stateful functions keep it.
    """
    spec = request.chain.spec
    previous = request.previous
    assert previous is not None
    if not (spec.autoscale and spec.autoscale.scaled_from):
        return set()
    found = set()
    for function in spec.functions:
        running = previous.instances_of(function.name)
        if not running or function.stateful:
            continue
        demand = demands[function.name]
        declared = demand * spec.autoscale.scaled_from // spec.bandwidth
        enough = request.shaper.size(function, max(2 * demand, declared), function.min_instances)
        if enough and enough[CPU] < min(instance.resources.get(CPU, 0) for instance in running):
            found.add(function.name)
    return found
