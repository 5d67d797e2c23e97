"""What a reader of the plan should know about one placed chain: what was split, and why."""

from collections.abc import Iterator, Sequence

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU, show_amount
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.traffic import composition_of


def notes_on(
    request: Request, placement: Placement, restarts: Sequence[str] = ()
) -> tuple[str, ...]:
    """To be asked before the placement is booked."""
    composition = composition_of(request.chain.spec, placement.stages)
    splits = (
        f"{function.name} is split in {count}: {_why_split(request, function, cpu, count)}"
        for function, cpu in request.shaper.demands(composition)
        if (count := len(placement.instances_of(function.name))) > function.min_instances
    )
    platform = request.ledger.platform
    return (
        *splits,
        *_oversized(request, placement),
        *_losses(request, placement, restarts),
        *_left_out(request, placement),
        *platform.notes(request.chain),
    )


def _why_split(request: Request, function: Function, cpu: int, count: int) -> str:
    ledger, settings = request.ledger, request.settings
    if request.previous:
        if len(request.previous.instances_of(function.name)) == count:
            return "it runs that way, and stays so"
        return "that fits, and disturbs the running chain least"
    hosts, whole = (
        request.hosts_for(function),
        request.shaper.size(function, cpu, function.min_instances),
    )
    needs = f"it needs {show_amount(CPU, cpu)} CPU"
    if whole is None or not (hosts & ledger.within_largest(whole)).any():
        return f"{needs}, more than one instance may have"
    if ledger.room_for(whole, hosts).sum() < function.min_instances:
        hosts &= ledger.room_for({**whole, CPU: 0}, hosts) >= 1
        emptiest = show_amount(CPU, ledger.free(CPU)[hosts].max(initial=0))
        return f"{needs} and the emptiest host it can use has {emptiest} free"
    if settings.policy == "sfc-gt":
        return f"the transformation favours that at φ = {ledger.phi(settings.scarce_band):.2f}"
    return "the chain as a whole does not fit otherwise, or costs more"


def _oversized(request: Request, placement: Placement) -> Iterator[str]:
    composition = composition_of(request.chain.spec, placement.stages)
    for function, cpu in request.shaper.demands(composition) if request.previous else ():
        instances = placement.instances_of(function.name)
        share = request.shaper.size(function, cpu, len(instances))
        for instance in instances:
            if share and not instance.shared and instance.resources.get(CPU, 0) > share[CPU]:
                enough = show_amount(CPU, share[CPU])
                yield f"{instance.name} keeps its size to spare a restart; {enough} CPU would do"


def _losses(request: Request, placement: Placement, restarts: Sequence[str]) -> Iterator[str]:
    for instance in map(placement.instance, restarts):
        if instance.shared:
            yield f"{instance.name} restarts at its new size, for all the chains that share it"
        elif (
            instance.role == "function" and request.chain.spec.function(instance.function).stateful
        ):
            yield f"{instance.name} is stateful and restarts, which loses its state"
    for old in request.previous.instances if request.previous else ():
        for new in placement.instances_of(old.function)[:1] if old.role == "function" else ():
            replaced = (old.shared or new.shared) and old.name != new.name and not old.ordinal
            if replaced and request.chain.spec.function(old.function).stateful:
                yield f"{new.name} takes the place of {old.name}, without its state"


def _left_out(request: Request, placement: Placement) -> Iterator[str]:
    spec, ledger = request.chain.spec, request.ledger
    platform, workloads = ledger.platform, (*spec.functions, spec.merger, spec.balancer)
    if any(function.parallel_with for function in spec.functions):
        if not platform.layers:
            yield f"the chain stays serial: {platform.name} cannot express parallel layers"
        elif not may_run_in_parallel(spec):
            yield "the chain stays serial: parallelWith needs a merger"
    if spec.balancer and not platform.lanes:
        yield f"no balancer is deployed: {platform.name} spreads flows by itself"
    if not platform.rentals and any(w and w.image in ledger.substrate.offers_of for w in workloads):
        yield f"offers are not used: {platform.name} cannot steer traffic through them"
    for function in spec.functions:
        if function.shared and len(placement.instances_of(function.name)) > 1:
            yield f"{function.name} is not shared: a split function has instances of its own"
    for name in (name for point in filter(None, (spec.ingress, *spec.egress)) for name in point.at):
        if not ledger.network.places([name]):
            yield f"traffic cannot enter or leave at {name}, which is down or unknown"
    for instance in placement.instances:
        host = ledger.substrate.host_named.get(instance.host)
        if host is None or host.down:
            yield (
                f"{instance.name} is on the failed host {instance.host} and may still be running; "
                "set failover: always to start it elsewhere"
            )
        elif host.released and not host.schedulable:
            yield f"{host.name} was released and closed; `chainfit apply` opens it again"
