"""What a reader of the plan should know about one placed chain: what was split, and why."""

from collections.abc import Iterator, Sequence

from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.change import Change
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.quantity import CPU, show_amount
from chainfit.model.snapshot import Snapshot
from chainfit.rules import capacity, mobility
from chainfit.shaping.layers import may_run_in_parallel
from chainfit.shaping.traffic import composition_of


def notes_on(request: Request, change: Change) -> tuple[str, ...]:
    """To be asked before the change is booked."""
    placement = change.after
    platform = request.ledger.platform
    assert placement is not None
    demands = request.shaper.demands(composition_of(request.chain.spec, placement.stages))
    splits = (
        f"{function.name} is split in {count}: {_why_split(request, function, cpu, count)}"
        for function, cpu in demands
        if (count := len(placement.instances_of(function.name))) > function.min_instances
    )
    before = change.before
    changing = before is not None and before is not placement
    return (
        *splits,
        *_crowded(placement),
        *(_oversized(request, placement, demands) if request.previous else ()),
        *_losses(change),
        *_left_out(request, placement),
        *_unusable_places(request, placement),
        *platform.notes(request.chain),
        *(platform.change_notes(before, placement, False) if before and changing else ()),
    )


def notes_on_migrations(before: Snapshot, migrations: Sequence[Migration]) -> tuple[str, ...]:
    """Each note once, however many migrations it is true of."""
    running = dict(before.running)
    notes: dict[str, None] = {}
    for migration in migrations:
        for placement in migration.placements:
            former = running[placement.key]
            notes |= dict.fromkeys(before.platform.change_notes(former, placement, True))
            notes |= dict.fromkeys(map(_stops_first, placement.recreated))
            running[placement.key] = placement
    return tuple(notes)


def _why_split(request: Request, function: Function, cpu: int, count: int) -> str:
    ledger = request.ledger
    settings = request.settings
    spec = request.chain.spec
    if request.previous:
        if len(request.previous.instances_of(function.name)) == count:
            return "it runs that way, and stays so"
        return "that fits, and disturbs the running chain least"
    if spec.survives != "none":
        return f"it survives the loss of any {spec.survives} that way, at the least CPU that fits"
    hosts = request.hosts_for(function)
    whole = request.shaper.size(function, cpu, function.min_instances)
    needs = f"it needs {show_amount(CPU, cpu)} CPU"
    if whole is None or not capacity.allowing_size(ledger, whole, hosts).any():
        return f"{needs}, more than one instance may have"
    if capacity.room_for(ledger, whole, hosts).sum() < function.min_instances:
        suitable = capacity.hosts_with_room(ledger, {**whole, CPU: 0}, hosts)
        emptiest = show_amount(CPU, ledger.free(CPU)[suitable].max(initial=0))
        return f"{needs} and the emptiest host it can use has {emptiest} free"
    if settings.policy == "sfc-gt":
        return f"the transformation favours that at φ = {ledger.phi(settings.scarce_band):.2f}"
    return "the chain as a whole does not fit otherwise, or costs more"


def _crowded(placement: Placement) -> Iterator[str]:
    for function in placement.chain.spec.functions:
        hosts = {instance.host for instance in placement.instances_of(function.name)}
        if len(hosts) < function.min_instances:
            yield (
                f"the {function.min_instances} instances that {function.name} asks for share "
                f"{'one host' if len(hosts) == 1 else f'{len(hosts)} hosts'}; "
                "spread: host would forbid that"
            )


def _oversized(
    request: Request, placement: Placement, demands: Sequence[tuple[Function, int]]
) -> Iterator[str]:
    spec = request.chain.spec
    # Under `survives` and `autoscale`, more than the bare share is the intention.
    for function, cpu in demands if spec.survives == "none" and not spec.is_scaled else ():
        instances = placement.instances_of(function.name)
        share = request.shaper.size(function, cpu, len(instances))
        for instance in instances:
            if share and not instance.shared and instance.resources.get(CPU, 0) > share[CPU]:
                enough = show_amount(CPU, share[CPU])
                yield f"{instance.name} keeps its size to spare a restart; {enough} CPU would do"


def _losses(change: Change) -> Iterator[str]:
    for step in change.steps:
        name = step.instance.name
        if step.action in ("restart", "move") and step.instance.shared:
            yield f"{name} restarts at its new size, for all the chains that share it"
        elif step.loses_state and step.action in ("start", "keep"):
            yield f"{name} takes over from a shared instance, and goes on without its state"
        elif step.loses_state and step.action != "stop":
            yield f"{name} is stateful and restarts, which loses its state"
        elif step.loses_state:
            yield f"{name} is stateful and stops, so the chain goes on without its state"
        if step.stops_first:
            yield _stops_first(name)


def _stops_first(name: str) -> str:
    return f"{name} stops before its successor starts, and carries no traffic meanwhile"


def _left_out(request: Request, placement: Placement) -> Iterator[str]:
    """What the chain asks for and does not get here."""
    spec = request.chain.spec
    ledger = request.ledger
    platform = ledger.platform
    workloads = (*spec.functions, spec.merger, spec.balancer)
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


def _unusable_places(request: Request, placement: Placement) -> Iterator[str]:
    spec = request.chain.spec
    ledger = request.ledger
    for name in (name for point in filter(None, (spec.ingress, *spec.egress)) for name in point.at):
        if not ledger.network.places([name]):
            yield f"traffic cannot enter or leave at {name}, which is down or unknown"
    for instance in placement.instances:
        if mobility.is_on_failed_host(ledger, instance):
            yield f"{mobility.why_fenced(instance)}; set failover: always to start it elsewhere"
        elif (host := ledger.substrate.host_named[instance.host]).released and not host.schedulable:
            yield f"{host.name} was released and closed; `chainfit apply` opens it again"
