"""Phrases that the tables and the page have in common."""

from collections import Counter
from collections.abc import Iterable
from typing import get_args

from chainfit.model.health import Health, HealthState
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.quantity import CPU, show_amount, show_bandwidth, show_duration
from chainfit.model.settings import ScarceBand
from chainfit.model.substrate import Host
from chainfit.report.utilization import LinkLoad, Usage

_VERDICTS = {
    "new": "placed",
    "updated": "updated",
    "repaired": "repaired",
    "unchanged": "running, unchanged",
}


def counted(number: int, noun: str) -> str:
    plural = f"{noun[:-1]}ies" if noun.endswith("y") else noun.removesuffix("s") + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def transition(before: str, after: str) -> str:
    return after if before == after else f"{before} → {after}"


def phi_meaning(band: ScarceBand) -> str:
    return f"share of hosts with {band.low * 100:g}% to {band.high * 100:g}% of their CPU free"


def host_state(host: Host, scarce: bool) -> str:
    states = {
        "down": host.down,
        "not ready": host.not_ready,
        "released": host.released,
        "unschedulable": not (host.schedulable or host.failed),
        "tainted": any(taint.effect != "PreferNoSchedule" for taint in host.taints),
        "scarce": scarce,
    }
    return ", ".join(state for state, holds in states.items() if holds)


def used_of(resource: str, usage: Usage) -> str:
    if not usage.capacity:
        return ""
    return f"{show_amount(resource, usage.used)} / {show_amount(resource, usage.capacity)}"


def link_name(link: LinkLoad) -> str:
    if link.source and link.target:
        return f"{link.source} → {link.target}"
    return f"{link.source}, out" if link.source else f"{link.target}, in"


def link_traffic(link: LinkLoad) -> str:
    return f"{show_bandwidth(link.usage.used)} / {show_bandwidth(link.usage.capacity)}"


def health_counts(health: Iterable[Health]) -> str:
    """Such as "1 down, 7 healthy", worst first."""
    counts = Counter(found.state for found in health)
    states = reversed(get_args(HealthState))
    return ", ".join(f"{counts[state]:,} {state}" for state in states if counts[state])


def route(placement: Placement) -> str:
    return " → ".join(
        stage[0] if len(stage) == 1 else f"({' | '.join(stage)})" for stage in placement.stages
    )


def verdict(decision: Decision) -> str:
    if decision.rejection:
        return "rejected" if decision.change == "new" else "rejected; what runs now stays"
    return _VERDICTS[decision.change]


def facts(decision: Decision) -> str:
    assert decision.placement and decision.figures
    instances = decision.placement.instances
    cost, delay, hops = decision.figures
    hosts = counted(len({instance.host for instance in instances}), "host")
    parts = [f"{counted(len(instances), 'instance')} on {hosts}", counted(hops, "hop")]
    if delay:
        parts.append(f"delay {show_duration(delay)}")
    if cost:
        parts.append(f"cost {cost:,.6g}")
    if revenue := decision.chain.spec.revenue:
        parts.append(f"revenue {revenue:,.6g}")
    if proof := decision.proof:
        parts.append(
            "proved optimal" if proof.optimal else f"not proved optimal (gap {proof.gap:.1%})"
        )
    return ", ".join(parts)


def cpu_of(instance: Instance) -> str:
    return show_amount(CPU, instance.resources.get(CPU, 0))


def other_resources(instance: Instance) -> str:
    amounts = ((name, amount) for name, amount in instance.resources.items() if name != CPU)
    return ", ".join(f"{show_amount(name, amount)} {name}" for name, amount in amounts)


def kind_of(instance: Instance) -> str:
    """All that sets it apart from a ready instance of a function that one chain has to itself."""
    parts: list[str] = [] if instance.role == "function" else [instance.role]
    if instance.load is not None:
        parts.append(f"shared, {show_amount(CPU, instance.load)} CPU for this chain")
    if instance.rented:
        parts.append("rented")
    if instance.state != "ready":
        parts.append(instance.state)
    return ", ".join(parts)


def outcome(plan: Plan) -> str:
    moves = counted(len(plan.migrations), "move")
    if plan.watts_saved is None:
        parts = [f"{len(plan.placements)} of {counted(len(plan.decisions), 'chain')} placed"]
        if plan.migrations:
            parts.append(f"{moves} to make room")
        if plan.preempted:
            parts.append(f"{counted(len(plan.preempted), 'chain')} preempted")
        return ", ".join(parts)
    power = f"{abs(plan.watts_saved):,.0f} W {'more' if plan.watts_saved <= -0.5 else 'saved'}"
    parts = [f"{counted(len(plan.released_hosts), 'host')} freed", power, moves]
    if plan.placements:
        parts.append(f"{counted(len(plan.placements), 'chain')} changed")
    if plan.blocked:
        parts.append(f"{counted(len(plan.blocked), 'instance')} blocked")
    return ", ".join(parts)
