"""Which instance counts are worth trying."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU
from chainfit.rules import capacity
from chainfit.shaping.traffic import Composition, peak_traffic

MOST_ADDED = 6
MOST_GROWING = 12
"""The instances added, and the functions they go to. The combinations grow exponentially."""


def fewest_that_fit(request: Request, function: Function, cpu: int) -> int | None:
    """The lowest count at which the hosts have room for this function alone."""
    ledger = request.ledger
    hosts = request.hosts_for(function)
    for count in range(function.min_instances, function.most_instances + 1):
        if (each := request.shaper.size(function, cpu, count)) is not None:
            room = capacity.room_for(ledger, each, hosts)
            if request.spread.can_hold(ledger, function.name, count, room):
                return count
    return None


def least_counts(request: Request, composition: Composition) -> dict[str, int]:
    return {
        function.name: function.min_instances
        if function.min_instances == function.most_instances
        else fewest_that_fit(request, function, cpu) or function.min_instances
        for function, cpu in request.shaper.demands(composition)
    }


def counts_like_before(request: Request, composition: Composition) -> Iterator[dict[str, int]]:
    """For a running chain: its counts, and the counts at which its instances keep their size."""
    assert request.previous is not None
    same = {}
    same_size = {}
    least = least_counts(request, composition)
    for function, cpu in request.shaper.demands(composition):
        name = function.name
        running = request.previous.instances_of(function.name)
        allowed = range(function.min_instances, function.most_instances + 1)
        same[name] = min(max(len(running), allowed[0]), allowed[-1]) if running else least[name]
        each = running[0].resources.get(CPU, 0) if running else 0
        sizes = {n: size[CPU] for n in allowed if (size := request.shaper.size(function, cpu, n))}
        exact = [n for n in sizes if sizes[n] == each]
        enough = [n for n in sizes if sizes[n] <= each and n >= same[name]]
        same_size[name] = min(exact or enough or [same[name]], key=lambda n: abs(n - same[name]))
    yield same
    yield same_size
    yield {name: max(same[name], least[name]) for name in same}


def one_more(request: Request, counts: dict[str, int]) -> Iterator[dict[str, int]]:
    for function in request.chain.spec.functions:
        if counts[function.name] < function.most_instances:
            yield counts | {function.name: counts[function.name] + 1}


def finer_counts(request: Request, least: dict[str, int]) -> Iterator[dict[str, int]]:
    """The ways of adding a few instances, fewest first."""
    most = {f.name: f.most_instances for f in request.chain.spec.functions}
    growing = [name for name in least if least[name] < most[name]]
    for extra in range(1, min(sum(most[name] - least[name] for name in growing), MOST_ADDED) + 1):
        for added in combinations_with_replacement(growing[:MOST_GROWING], extra):
            if all(least[name] + added.count(name) <= most[name] for name in set(added)):
                yield {name: count + added.count(name) for name, count in least.items()}


def even_counts(request: Request, least: dict[str, int]) -> Iterator[dict[str, int]]:
    """All functions split alike, ever finer, which also spares balancers."""
    most = {f.name: f.most_instances for f in request.chain.spec.functions}
    for level in even_levels(request):
        yield {name: min(max(level, count), most[name]) for name, count in least.items()}


def even_levels(request: Request) -> list[int]:
    """The counts above one that are worth trying for all functions at once, rising."""
    finest = max(function.most_instances for function in request.chain.spec.functions)
    levels = (2, 3, 4, 6, 8, 16, 32, _fewest_for_the_ports(request), finest)
    return sorted({min(n, finest) for n in levels} - {1})


def _fewest_for_the_ports(request: Request) -> int:
    """So many instances bring the chain's traffic down to what the widest port has free."""
    ports = request.ledger.network.free[: 2 * len(request.hosts)][request.hosts.repeat(2)]
    return max(math.ceil(peak_traffic(request.chain.spec) / max(ports.max(initial=0), 1)), 2)
