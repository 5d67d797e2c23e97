"""Turns preferences into a series of requests, from the one that is liked best to the widest.

A search knows only hard rules. So what is merely preferred, such as replicas on different hosts or
no use of a released host, is asked for as a rule first, and then given up step by step. A chain
with no such preference makes one request.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import Function, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU
from chainfit.planner.survival import cheapest_ways_to_survive
from chainfit.rules import capacity, mobility
from chainfit.rules.spread import Replicas, Spread
from chainfit.shaping.traffic import composition_of, serial

_SINGLED_OUT = 4
"""A preference is given up for one function at a time, for at most so many, and then for all."""

Bounds = Mapping[str, tuple[int, int]]
"""By function, the fewest and the most instances."""


def attempts(request: Request) -> Iterator[Request]:
    """The last one gives up every preference."""
    for usable in _ever_more_hosts(_within_hard_bounds(request), request):
        for apart in _ever_closer_replicas(usable, request.chain):
            yield from _ever_freer_counts(apart)


def widest_attempt(request: Request) -> Request:
    *_, widest = attempts(request)
    return widest


def _narrowed(request: Request, bounds: Bounds) -> Request:
    """Where new bounds contradict the present ones, the present ones win."""

    def counts(function: Function) -> dict[str, int]:
        low, high = function.min_instances, function.most_instances
        fewest, most = (min(max(n, low), high) for n in bounds.get(function.name, (low, high)))
        return {"min_instances": fewest, "max_instances": most}

    return replace(request, chain=request.chain.with_functions(counts)) if bounds else request


def _within_hard_bounds(request: Request) -> Request:
    chain, platform = request.chain, request.ledger.platform
    fewest = 1 if chain.spec.survives == "none" else 2
    bounds = {}
    for function in chain.spec.functions:
        most = platform.max_instances(chain, function)
        if most or fewest > 1:
            bounds[function.name] = (fewest, most or function.most_instances)
    request = _narrowed(request, bounds)
    if request.previous is None:
        return request
    spare = Spread.as_it_runs(request.ledger, chain.spec, request.previous).spare
    request = _narrowed(replace(request, spare=spare), _bounds_of_running(request))
    if request.only_displaced and chain.spec.order == "flexible":
        stages = composition_of(
            request.chain.spec, request.previous.stages if request.previous else ()
        )
        running_order = tuple(function for stage in stages for function in stage)
        return replace(
            request, chain=request.chain.with_spec(order="fixed", functions=running_order)
        )
    return request


def _bounds_of_running(request: Request) -> Bounds:
    """The counts that keep the guards on a running chain."""
    previous, ledger = request.previous, request.ledger
    assert previous is not None
    edited = replace(previous, chain=request.chain)
    shrinking = _shrinking(request)
    bounds = {}
    for function in request.chain.spec.functions:
        if not (instances := previous.instances_of(function.name)):
            continue
        count, first = len(instances), instances[0]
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


def _demands(request: Request) -> dict[str, int]:
    """The CPU of each function, in the running order if the chain still has those functions."""
    spec, previous = request.chain.spec, request.previous
    composition = serial(request.orders()[0])
    if previous and spec.order == "flexible" and _names(previous.chain) == _names(request.chain):
        composition = composition_of(spec, previous.stages)
    return {function.name: cpu for function, cpu in request.shaper.demands(composition)}


def _names(chain: ServiceChain) -> set[str]:
    return {function.name for function in chain.spec.functions}


def _former_demands(request: Request, previous: Placement) -> dict[str, int]:
    stages = composition_of(previous.chain.spec, previous.stages)
    return {f.name: cpu for f, cpu in request.ledger.shaper(previous.chain).demands(stages)}


def _shrinking(request: Request) -> set[str]:
    """The functions for which the edit asks less than runs: less CPU, or fewer instances."""
    previous, spec = request.previous, request.chain.spec
    assert previous is not None
    was, now = _former_demands(request, previous), _demands(request)
    if previous.chain.spec.survives not in ("none", spec.survives):
        return set(now)
    return {
        name
        for name in now.keys() & was.keys()
        if now[name] < was[name]
        or spec.function(name).min_instances < previous.chain.spec.function(name).min_instances
        or spec.function(name).shared > previous.chain.spec.function(name).shared
    }


def _ever_more_hosts(request: Request, original: Request) -> Iterator[Request]:
    """Then hosts tainted PreferNoSchedule, then released ones, then the room of the old copy."""
    ledger, spec = request.ledger, original.chain.spec
    yield request
    if ledger.has_taints:
        workloads = (*spec.functions, *filter(None, (spec.balancer, spec.merger)))
        everyone = replace(request, undemanding=_names(request.chain))
        if any((everyone.hosts_for(w) != request.hosts_for(w)).any() for w in workloads):
            # The functions with the least room elsewhere are the likeliest to need those hosts.
            needy = sorted(
                spec.functions,
                key=lambda f: ledger.free(CPU)[request.hosts_for(f)].max(initial=0) - (f.cpu or 0),
            )
            for function in needy[:_SINGLED_OUT] if len(needy) > 1 else ():
                yield replace(request, undemanding={function.name})
            yield (request := everyone)
    if request.hosts is ledger.open and ledger.released.any():
        yield (request := replace(request, hosts=ledger.open | ledger.released))
    if request.previous and ledger.platform.changes != "in-place" and not request.only_displaced:
        recreating = spec.update_strategy == "recreate" or any(
            map(spec.may_recreate, spec.functions)
        )
        if recreating:
            yield replace(request, recreates=True)


def _ever_closer_replicas(request: Request, wanted: ServiceChain) -> Iterator[Request]:
    """The instances that `minInstances` asks for go to as many hosts as have room for them."""
    ledger, spec = request.ledger, wanted.spec
    replicated = [f for f in spec.functions if f.min_instances > 1 and f.spread == "none"]
    if not replicated or spec.spread != "none":
        yield request
        return
    running = Spread.as_it_runs(ledger, spec, request.previous).replicas if request.previous else {}
    demands = _demands(request)
    replicas = {}
    for function in replicated:
        most = _fewest_on_one_host(request, function, demands[function.name])
        if function.name in running:
            most = max(most, running[function.name].most)
        if most < function.min_instances:
            replicas[function.name] = Replicas(function.min_instances, most)
    while replicas:
        yield replace(request, replicas=replicas)
        for name in list(replicas)[:_SINGLED_OUT] if len(replicas) > 1 else ():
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
    ledger, count = request.ledger, function.min_instances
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


def _ever_freer_counts(request: Request) -> Iterator[Request]:
    if request.previous:
        yield from _revisions(request)
        return
    if request.chain.spec.survives != "none":
        for ways in cheapest_ways_to_survive(request):
            bounds = {name: (way.instances, way.instances) for name, way in ways.items()}
            spare = {name: way.spare for name, way in ways.items()}
            yield _narrowed(replace(request, spare=spare), bounds)
    yield request


def _revisions(request: Request) -> Iterator[Request]:
    """A function that does not grow is split further only if nothing else fits."""
    previous = request.previous
    assert previous is not None
    if request.only_displaced:
        yield request
        return
    if request.chain.spec.is_scaled or previous.chain.spec.is_scaled:
        yield _at_running_sizes(request)
    was, now = _former_demands(request, previous), _demands(request)
    bounds = {
        name: (1, count)
        for name in now.keys() & was.keys()
        if now[name] <= was[name]
        and (count := len(previous.instances_of(name)))
        < request.chain.spec.function(name).most_instances
    }
    oversizing = request.ledger.platform.changes != "in-place"
    for counted in (_narrowed(request, bounds), request) if bounds else (request,):
        yield counted
        if oversizing:
            yield replace(counted, keeps_oversized=True)


def _at_running_sizes(request: Request) -> Request:
    """Scaling adds and removes instances of the size that runs, so that none restarts."""
    previous, shaper = request.previous, request.shaper
    assert previous is not None
    demands = _demands(request)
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
