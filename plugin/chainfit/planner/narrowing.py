"""Narrows the instance counts that a search may try, by handing it a variant of the chain."""

from collections.abc import Mapping
from dataclasses import replace

from chainfit.cluster.network import Vector
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, ServiceChain
from chainfit.model.quantity import Resources
from chainfit.rules import capacity
from chainfit.shaping.traffic import composition_of, serial

SINGLED_OUT = 4
"""A preference is given up for one function at a time, for at most so many, and then for all."""

Bounds = Mapping[str, tuple[int, int]]
"""By function, the fewest and the most instances."""


def narrowed(request: Request, bounds: Bounds) -> Request:
    """Where the bounds contradict those of the chain, the chain wins."""

    def counts(function: Function) -> dict[str, int]:
        low = function.min_instances
        high = function.most_instances
        fewest, most = (min(max(n, low), high) for n in bounds.get(function.name, (low, high)))
        return {"min_instances": fewest, "max_instances": most}

    return replace(request, chain=request.chain.with_functions(counts)) if bounds else request


def cpu_demands(request: Request) -> dict[str, int]:
    """The CPU of each function, in the running order if the chain still has those functions."""
    spec = request.chain.spec
    previous = request.previous
    composition = serial(request.orders()[0])
    if (
        previous
        and spec.order == "flexible"
        and function_names(previous.chain) == function_names(request.chain)
    ):
        composition = composition_of(spec, previous.stages)
    return {function.name: cpu for function, cpu in request.shaper.demands(composition)}


def room_with_staying(request: Request, function: Function, each: Resources) -> Vector:
    """At most how many instances of that size each host could have, with those that run there."""
    ledger = request.ledger
    room = capacity.room_for(ledger, each, request.hosts_for(function))
    for instance in request.staying(function):
        room[ledger.index[instance.host]] += 1
    return room


def function_names(chain: ServiceChain) -> set[str]:
    return {function.name for function in chain.spec.functions}
