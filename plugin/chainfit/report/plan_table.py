"""A plan as text for a person."""

from collections.abc import Iterator

from rich.text import Text

from chainfit.model.change import Change
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.substrate import Substrate
from chainfit.report import changes, words
from chainfit.report.text import line, sections, table

_INDENT = "  "


def plan_lines(plan: Plan) -> Iterator[Text]:
    """The parts of the plan in the order in which they are carried out, then the outcome."""
    substrate = plan.before.substrate
    decisions = (_decision(decision, substrate) for decision in plan.decisions)
    yield from sections(_preempted(plan), _migrations(plan), *decisions, _blocked(plan))
    if plan.released_hosts:
        yield line(f"Freed: {', '.join(plan.released_hosts)}")
    if plan.restored_hosts:
        yield line(f"Brought back: {', '.join(plan.restored_hosts)}")
    yield from (line(note, "yellow") for note in plan.notes)
    yield line(words.outcome(plan), "bold")
    yield line(
        f"φ {plan.phi:.2f} before, {plan.phi_after:.2f} after ({words.phi_meaning(plan.band)})"
    )


def _decision(decision: Decision, substrate: Substrate) -> Iterator[Text]:
    colour = "red" if decision.rejection else "green"
    title = line(f"{decision.chain.key}: ", "bold") + line(words.verdict(decision), colour)
    if decision.rejection:
        yield title
        yield line(f"{_INDENT}why: {decision.rejection.reason}")
        if decision.rejection.remedy:
            yield line(f"{_INDENT}what would fit: {decision.rejection.remedy}")
    elif decision.placement:
        yield title + line(f" ({words.facts(decision)})", "not bold")
        yield line(_INDENT + words.route(decision.placement))
        edit = changes.edit_in(decision)
        yield from _steps(edit) if edit else _instances(decision.placement, substrate)
        yield from (line(_INDENT + note, "yellow") for note in decision.notes)


def _instances(placement: Placement, substrate: Substrate) -> Iterator[Text]:
    hosts = substrate.host_named
    rows = (
        (
            instance.name,
            instance.host,
            hosts[instance.host].rack if instance.host in hosts else "",
            words.cpu_of(instance),
            words.other_resources(instance),
            words.kind_of(instance),
        )
        for instance in placement.instances
    )
    return table(("INSTANCE", "HOST", "RACK", "CPU", "ALSO", ""), rows, _INDENT)


def _steps(change: Change) -> Iterator[Text]:
    header = ("INSTANCE", "CHANGE", "HOST", "CPU", "ALSO", "")
    yield from table(header, changes.step_rows(change), _INDENT)
    yield line(_INDENT + changes.summary(change))


def _preempted(plan: Plan) -> Iterator[Text]:
    for placement, by in plan.preempted:
        stopped = words.counted(len(placement.instances), "instance")
        yield (
            line(f"{placement.key}: ", "bold")
            + line(f"preempted by {by}", "red")
            + line(f" (removed, with {stopped})", "not bold")
        )


def _migrations(plan: Plan) -> Iterator[Text]:
    rows = (
        (
            str(step),
            str(move.chain),
            move.instance,
            move.source,
            move.target,
            changes.LOSES_STATE if changes.move_loses_state(plan, move) else "",
        )
        for step, move in enumerate(plan.migrations, 1)
    )
    return table(("STEP", "CHAIN", "INSTANCE", "FROM", "TO", ""), rows)


def _blocked(plan: Plan) -> Iterator[Text]:
    rows = ((entry.instance, str(entry.chain), entry.host, entry.reason) for entry in plan.blocked)
    return table(("BLOCKED", "CHAIN", "HOST", "WHY"), rows)
