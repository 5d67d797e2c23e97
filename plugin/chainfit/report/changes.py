"""A Change in words: what happens to each instance, and what that costs the chain's users."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from chainfit.model.change import Change, Step, loses_state
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.wording import some_of
from chainfit.report import words

LOSES_STATE = "loses its state"


class StepRow(NamedTuple):
    instance: str
    action: str
    host: str
    cpu: str
    other_resources: str
    remarks: str


def edit_in(decision: Decision) -> Change | None:
    """The decision's Change, if it alters a chain that runs."""
    return decision.diff if decision.change in ("updated", "repaired") else None


def move_loses_state(plan: Plan, move: Migration) -> bool:
    placement = move.placements[0]
    return loses_state(
        placement, placement.instance(move.instance), plan.before.platform, "migrate"
    )


def step_rows(change: Change) -> list[StepRow]:
    """One for each instance that does not stay as it is."""
    had = {instance.name: instance for instance in change.before.instances} if change.before else {}
    rows = []
    for step in change.steps:
        if action := _action(step, is_new_to_chain=step.instance.name not in had):
            rows.append(_row(step, action))
        had.pop(step.instance.name, None)
    # What is left is shared: it runs on for other chains, so the Change has no step for it.
    return rows + [_row(Step("keep", shared, None), "leave") for shared in had.values()]


def _action(step: Step, is_new_to_chain: bool) -> str:
    if step.action != "keep":
        return step.action
    assert step.before and step.after
    if is_new_to_chain:
        return "join"
    return "resize" if step.before.resources != step.after.resources else ""


def _row(step: Step, action: str) -> StepRow:
    def from_to(describe: Callable[[Instance], str]) -> str:
        before = describe(step.before or step.instance)
        after = describe(step.instance)
        return words.transition(before or "none", after or "none") if before or after else ""

    remarks = [words.kind_of(step.instance)]
    if step.stops_first:
        remarks.append("stops first")
    if step.loses_state:
        remarks.append(LOSES_STATE)
    return StepRow(
        step.instance.name,
        action,
        from_to(lambda instance: instance.host),
        from_to(words.cpu_of),
        from_to(words.other_resources),
        ", ".join(filter(None, remarks)),
    )


def disruption(change: Change) -> list[str]:
    """The restarts, the lost state and the lost capacity, in a phrase each."""
    phrases = [words.counted(len(change.restarts), "restart") if change.restarts else "no restart"]
    if losing := [step.instance.name for step in change.steps if step.loses_state]:
        phrases.append(f"the state of {some_of(losing)} is lost")
    if change.before:
        phrases += _lost_capacity(change, change.before)
    return phrases


def _lost_capacity(change: Change, before: Placement) -> Iterator[str]:
    """Instances that stop first do so one at a time, so a function lacks one at most."""
    stopping = (step.instance for step in change.steps if step.stops_first)
    for role, function in dict.fromkeys((i.role, i.function) for i in stopping):
        count = sum((i.role, i.function) == (role, function) for i in before.instances)
        name = function if role == "function" else f"the {role} of {function}"
        if count > 1:
            yield f"{name} runs on {count - 1} of {count} instances meanwhile"
        else:
            yield f"{name} carries no traffic meanwhile"


def summary(change: Change) -> str:
    changed = {row.instance for row in step_rows(change)}
    untouched = sum(step.instance.name not in changed for step in change.steps)
    return "; ".join((f"{words.counted(untouched, 'instance')} untouched", *disruption(change)))
