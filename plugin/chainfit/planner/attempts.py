"""Turns preferences into a series of requests, from the one that is liked best to the widest.

A search knows only hard rules. So what is merely preferred, such as replicas on different hosts or
no use of a released host, is asked for as a rule first, and then given up step by step. A chain
with no such preference makes one request.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.planner.narrowing import SINGLED_OUT, function_names, narrowed
from chainfit.planner.replicas import ever_closer_replicas
from chainfit.planner.running_counts import bounds_of_running, revisions
from chainfit.planner.survival import Way, cheapest_ways_to_survive, ways_that_keep_state
from chainfit.rules.spread import Spread
from chainfit.shaping.traffic import composition_of


def attempts(request: Request) -> Iterator[Request]:
    """The last one gives up every preference."""
    for usable in _ever_more_hosts(_within_hard_bounds(request), request):
        for apart in ever_closer_replicas(usable, request.chain):
            yield from _ever_freer_counts(apart)


def widest_attempt(request: Request) -> Request:
    *_, widest = attempts(request)
    return widest


def within_own_bounds(request: Request) -> Request:
    """With the counts that the chain and the platform allow, whatever runs now."""
    chain = request.chain
    platform = request.ledger.platform
    fewest = 1 if chain.spec.survives == "none" else 2
    bounds = {}
    for function in chain.spec.functions:
        most = platform.max_instances(chain, function)
        if most or fewest > 1:
            bounds[function.name] = (fewest, most or function.most_instances)
    return narrowed(request, bounds)


def _within_hard_bounds(request: Request) -> Request:
    """Also keeps the guards on a running chain."""
    request = within_own_bounds(request)
    chain = request.chain
    previous = request.previous
    if previous is None:
        return request
    spare = Spread.as_it_runs(request.ledger, chain.spec, previous).spare
    request = narrowed(replace(request, spare=spare), bounds_of_running(request))
    if request.only_displaced and chain.spec.order == "flexible":
        stages = composition_of(request.chain.spec, previous.stages)
        running_order = tuple(function for stage in stages for function in stage)
        fixed = request.chain.with_spec(order="fixed", functions=running_order)
        return replace(request, chain=fixed)
    return request


def _ever_more_hosts(request: Request, original: Request) -> Iterator[Request]:
    """Then hosts tainted PreferNoSchedule, then released ones, then the room of the old copy."""
    ledger = request.ledger
    spec = original.chain.spec
    yield request
    if ledger.has_taints:
        workloads = (*spec.functions, *filter(None, (spec.balancer, spec.merger)))
        everyone = replace(request, despite_soft_taints=function_names(request.chain))
        if any((everyone.hosts_for(w) != request.hosts_for(w)).any() for w in workloads):
            # The functions with the least room elsewhere are the likeliest to need those hosts.
            needy = sorted(
                spec.functions,
                key=lambda f: ledger.free(CPU)[request.hosts_for(f)].max(initial=0) - (f.cpu or 0),
            )
            for function in needy[:SINGLED_OUT] if len(needy) > 1 else ():
                yield replace(request, despite_soft_taints={function.name})
            yield (request := everyone)
    if request.hosts is ledger.open and ledger.released.any():
        yield (request := replace(request, hosts=ledger.open | ledger.released))
    if request.previous and ledger.platform.changes != "in-place" and not request.only_displaced:
        recreating = spec.update_strategy == "recreate" or any(
            map(spec.may_recreate, spec.functions)
        )
        if recreating:
            yield replace(request, recreates=True)


def _ever_freer_counts(request: Request) -> Iterator[Request]:
    if request.chain.spec.survives == "none":
        yield from revisions(request) if request.previous else (request,)
        return
    if request.previous:
        if ways := ways_that_keep_state(request):
            yield from revisions(_surviving_by(request, ways))
        yield from revisions(request)
    for ways in cheapest_ways_to_survive(request):
        yield _surviving_by(request, ways)
    yield request


def _surviving_by(request: Request, ways: Mapping[str, Way]) -> Request:
    bounds = {name: (way.instances, way.instances) for name, way in ways.items()}
    spare = {**request.spare, **{name: way.spare for name, way in ways.items()}}
    return narrowed(replace(request, spare=spare), bounds)
