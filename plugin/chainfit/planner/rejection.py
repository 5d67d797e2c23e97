"""The reasons for a rejection that can be shown by arithmetic, with no search."""

from dataclasses import replace

import numpy as np

from chainfit.embedding.counts import fewest_that_fit
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.change import runs_alike
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, show_amount
from chainfit.model.wording import suggest
from chainfit.rules import capacity, eligibility, exclusion, spread
from chainfit.shaping.traffic import serial

Demand = tuple[Function, int]
"""A function and the CPU that it needs in all."""


def plainly_impossible(request: Request) -> Rejection | None:
    """The checks that are cheap enough to come before any search."""
    spec = request.chain.spec
    ledger = request.ledger
    if error := ledger.platform.validation_error(request.chain):
        return Rejection("platform", error)
    if held := exclusion.held_by_another(ledger, request.chain):
        return Rejection("platform", held)
    for point in filter(None, (spec.ingress, *spec.egress)):
        if not ledger.network.places(point.at):
            name = point.at[0]
            known = [*ledger.network.names, *ledger.substrate.rack_named]
            if name in known:
                return Rejection("hosts", f"its traffic enters or leaves at {name}, which is down")
            reason = f"no host, rack or switch is named {name!r}; {suggest(name, known)}"
            return Rejection("platform", reason)
    if not (request.previous or np.count_nonzero(request.hosts | ledger.released)):
        return Rejection("hosts", f"none of the {len(ledger.hosts)} hosts is schedulable")
    return None


def unmet_demands(request: Request) -> list[Demand]:
    """What surely needs new room. Of a running function, that is the part which cannot stay."""
    ledger = request.ledger
    demands = []
    for function, cpu in request.shaper.demands(serial(request.orders()[0])):
        rentable = ledger.platform.rentals and function.image in ledger.substrate.offers_of
        joinable = function.shared and function.per_instance and any(request.pools_for(function))
        if not (rentable or joinable) and (unmet := _unmet(request, function, cpu)):
            demands.append(unmet)
    return demands


def _unmet(request: Request, function: Function, cpu: int) -> Demand | None:
    previous = request.previous
    if previous is None:
        return function, cpu
    edited = replace(previous, chain=request.chain)
    share = request.shaper.size(function, cpu, function.most_instances) or {CPU: cpu}
    staying = [
        instance
        for instance in previous.instances_of(function.name)
        if instance.name not in request.displaced
        and instance.resources.get(CPU, 0) >= share[CPU]
        and runs_alike(instance, previous, edited, request.ledger.platform)
        # In place, its room counts as free, unless nothing new may start on its host.
        and not (request.in_place and _may_start_on(request, function, instance.host))
    ]
    if not staying:
        return function, cpu
    lacking = cpu - sum(instance.resources.get(CPU, 0) for instance in staying)
    most = function.most_instances - len(staying)
    fewest = max(function.min_instances - len(staying), lacking > 0)
    if most < 1 or not fewest or request.chain.spec.survives != "none":
        return None
    counts = {"min_instances": fewest, "max_instances": most}
    return function.model_copy(update=counts), max(lacking, 0)


def _may_start_on(request: Request, function: Function, host: str) -> bool:
    index = request.ledger.index.get(host)
    return index is not None and bool(request.hosts_for(function)[index])


def shortage(request: Request) -> Rejection | None:
    """If the hosts lack something for one function alone, or all of them together for the chain."""
    ledger = request.ledger
    chain = request.chain
    demands = unmet_demands(request)
    for function, _ in demands:
        if not request.hosts_for(function).any():
            reason = eligibility.why_no_host(ledger, chain, function, function.name, request.hosts)
            return Rejection("hosts", reason)
    if request.spread.applies and not request.previous:
        hosts = {function.name: request.hosts_for(function) for function in chain.spec.functions}
        if too_few := spread.too_few_domains(ledger, chain.spec, hosts):
            return Rejection("spread", too_few)
    for function, cpu in sorted(demands, key=lambda demand: -demand[1]):
        if not _fits_alone(request, function, cpu):
            return _too_large(request, function, cpu)
    totals = {CPU: sum(cpu for _, cpu in demands)}
    for function, _ in demands:
        for resource, amount in ledger.with_slot(function.per_instance).items():
            totals[resource] = totals.get(resource, 0) + amount * function.min_instances
    return capacity.shortage_in_all(ledger, totals, request.hosts) or _no_balancer(request, demands)


def _fits_alone(request: Request, function: Function, cpu: int) -> bool:
    """Whether the hosts have room for it at some count, however close together."""
    hosts = request.hosts_for(function)
    return any(
        capacity.room_for(request.ledger, each, hosts).sum() >= count
        for count in range(function.min_instances, function.most_instances + 1)
        if (each := request.shaper.size(function, cpu, count))
    )


def _too_large(request: Request, function: Function, cpu: int) -> Rejection:
    ledger = request.ledger
    hosts = request.hosts_for(function)
    most = function.most_instances
    instances = "one instance" if most == 1 else f"at most {most} instances"
    stays = request.chain.spec.function(function.name).most_instances > most
    needs = f"{function.name} needs {capacity.show(CPU, cpu)}{' more' * stays} in {instances}"
    finest = request.shaper.size(function, cpu, most)
    limit = ledger.platform.size_limit(request.chain, function)
    if finest is None:
        listed = "cpuSizes has" if function.cpu_sizes else f"{ledger.platform.name} offers"
        return Rejection("cpu", f"{needs}, and {limit or f'{listed} no size that large'}")
    if lacking := capacity.shortage_for_one(ledger, function.name, {**finest, CPU: 0}, hosts):
        return lacking
    if finest[CPU] * most > cpu * 1.01 + most:
        needs += (
            f" of {show_amount(CPU, finest[CPU])} CPU each"
            if most > 1
            else f", which takes {show_amount(CPU, finest[CPU])}"
        )
    reason = f"{needs}; {capacity.why_too_large(ledger, finest, most, hosts)}"
    return Rejection("cpu", f"{reason}; {limit}" if limit else reason)


def _no_balancer(request: Request, demands: list[Demand]) -> Rejection | None:
    ledger = request.ledger
    balancer = request.shaper.balancer
    if not balancer or request.previous:
        return None
    if all(fewest_that_fit(request, *demand) == 1 for demand in demands):
        return None
    name = "the balancer"
    hosts = request.hosts_for(balancer)
    if not hosts.any():
        reason = eligibility.why_no_host(ledger, request.chain, balancer, name, request.hosts)
        return Rejection("hosts", reason)
    size = {**balancer.per_instance, CPU: (balancer.cpu or 0) + balancer.own_cpu}
    return capacity.shortage_for_one(ledger, name, size, hosts)
