"""Phrases that the tables and the page have in common."""

from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.quantity import CPU, show_amount, show_duration
from chainfit.model.settings import ScarceBand
from chainfit.model.substrate import Host

_CHANGES = {
    "new": "placed",
    "updated": "updated",
    "repaired": "repaired",
    "unchanged": "running, unchanged",
}


def counted(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else noun.removesuffix("s") + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def phi_meaning(band: ScarceBand) -> str:
    return f"share of hosts with {band.low * 100:g}% to {band.high * 100:g}% of their CPU free"


def host_state(host: Host, scarce: bool) -> str:
    states = {
        "down": host.down,
        "released": host.released,
        "unschedulable": not (host.schedulable or host.down),
        "tainted": any(taint.effect != "PreferNoSchedule" for taint in host.taints),
        "scarce": scarce,
    }
    return ", ".join(state for state, holds in states.items() if holds)


def route(placement: Placement) -> str:
    return " → ".join(
        stage[0] if len(stage) == 1 else f"({' | '.join(stage)})" for stage in placement.stages
    )


def verdict(decision: Decision) -> str:
    if decision.rejection:
        return "rejected" if decision.change == "new" else "rejected; what runs now stays"
    return _CHANGES[decision.change]


def facts(decision: Decision) -> str:
    assert decision.placement and decision.figures
    instances, (cost, delay, hops) = decision.placement.instances, decision.figures
    hosts = counted(len({instance.host for instance in instances}), "host")
    parts = [f"{counted(len(instances), 'instance')} on {hosts}", counted(hops, "hop")]
    parts += [f"delay {show_duration(delay)}"] if delay else []
    parts += [f"cost {cost:,.6g}"] if cost else []
    if revenue := decision.chain.spec.revenue:
        parts.append(f"revenue {revenue:,.6g}")
    if proof := decision.proof:
        parts.append(
            "proved optimal" if proof.optimal else f"not proved optimal (gap {proof.gap:.1%})"
        )
    return ", ".join(parts)


def other_resources(instance: Instance) -> str:
    amounts = ((r, amount) for r, amount in instance.resources.items() if r != CPU)
    return ", ".join(f"{show_amount(resource, amount)} {resource}" for resource, amount in amounts)


def remark(instance: Instance, before: Placement | None, restarts: bool) -> str:
    """What kind of instance it is, and how it differs from the one that runs."""
    parts: list[str] = [] if instance.role == "function" else [instance.role]
    if instance.load is not None:
        parts.append(f"shared, {show_amount(CPU, instance.load)} CPU for this chain")
    parts += ["rented"] if instance.rented else []
    parts += [] if instance.state == "ready" else [instance.state]
    old = next((i for i in before.instances if i.name == instance.name), None) if before else None
    if before and old is None:
        parts.append("new")
    elif old and old.host != instance.host:
        parts.append(f"moves from {old.host}")
    elif old and old.resources != instance.resources:
        parts.append("resized")
    parts += ["restarts"] if restarts else []
    return ", ".join(parts)


def outcome(plan: Plan) -> str:
    if plan.watts_saved is None:
        return f"{len(plan.placements)} of {counted(len(plan.decisions), 'chain')} placed"
    power = f"{abs(plan.watts_saved):,.0f} W {'more' if plan.watts_saved <= -0.5 else 'saved'}"
    return (
        f"{counted(len(plan.released_hosts), 'host')} freed, {power}, "
        f"{counted(len(plan.migrations), 'move')}"
    )
