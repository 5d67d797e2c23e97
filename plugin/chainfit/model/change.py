"""The difference between two placements of one chain. Reports and adapters all read this value."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform

Action = Literal["start", "keep", "restart", "move", "stop"]
"""`restart` replaces an instance on its host, and `move` on another."""


class Step(NamedTuple):
    """What happens to one instance. `before` is None for a start, and `after` for a stop."""

    action: Action
    before: Instance | None
    after: Instance | None
    stops_first: bool = False
    """The old copy stops before the new one starts, so its capacity is lost meanwhile."""
    loses_state: bool = False

    @property
    def instance(self) -> Instance:
        """As it will be, or as it was if it stops."""
        instance = self.after or self.before
        assert instance is not None
        return instance


@dataclass(frozen=True)
class Change:
    """`before` is None for a new chain, and `after` for one that is deleted."""

    before: Placement | None
    after: Placement | None
    steps: tuple[Step, ...]
    """The instances of `after` in chain order, then those that stop."""
    platform: Platform

    def of(self, *actions: Action) -> list[Step]:
        return [step for step in self.steps if step.action in actions]

    @property
    def removed(self) -> list[Instance]:
        """The instances that stop for good."""
        return [step.instance for step in self.of("stop")]

    @property
    def restarts(self) -> tuple[str, ...]:
        """The running instances that a new copy replaces."""
        return tuple(step.instance.name for step in self.of("restart", "move"))

    def stopping_first(self, steps: Iterable[Step]) -> "Change":
        """With the old copies of these steps stopping before their successors start."""
        assert self.after is not None
        names = self.after.recreated | {step.instance.name for step in steps}
        marked = (step._replace(stops_first=step.instance.name in names) for step in self.steps)
        return replace(self, after=replace(self.after, recreated=names), steps=tuple(marked))

    def reversed(self) -> "Change":
        """The way back. An instance that had to stop first has no more room on the way back."""
        recreated = self.after.recreated if self.after else frozenset()
        return diff(
            self.after, self.before and replace(self.before, recreated=recreated), self.platform
        )


def diff(
    before: Placement | None,
    after: Placement | None,
    platform: Platform,
    shared: Iterable[Instance] = (),
    migrating: bool = False,
) -> Change:
    """Instances are matched by name.

    `shared` are the shared instances that other chains use too: joining one starts nothing, and
    leaving one stops nothing. With `migrating`, moves are made by `Adapter.migrate`.
    """
    of_others = {instance.name: instance for instance in shared}
    running = {instance.name: instance for instance in before.instances} if before else {}
    starting_afresh = _leaving_state_behind(before, after, of_others, platform)
    steps = []
    for new in after.instances if after else ():
        assert after is not None
        old = running.pop(new.name, None) or of_others.get(new.name)
        action = _action(old, new, before, after, platform)
        replaced = action in ("restart", "move")
        lost = replaced and loses_state(after, new, platform, "migrate" if migrating else "replace")
        lost |= new.role == "function" and new.function in starting_afresh
        steps.append(Step(action, old, new, replaced and new.name in after.recreated, lost))
    steps += _stops(before, running, of_others, platform)
    return Change(before, after, tuple(steps), platform)


def _leaving_state_behind(
    before: Placement | None,
    after: Placement | None,
    of_others: Mapping[str, Instance],
    platform: Platform,
) -> set[str]:
    """The functions that leave a stateful shared instance which runs on for other chains."""
    if not (of_others and before and after):
        return set()
    left = of_others.keys() - {instance.name for instance in after.instances}
    return {
        old.function
        for old in before.instances
        if old.name in left and loses_state(before, old, platform, "stop")
    }


def _stops(
    before: Placement | None,
    left: Mapping[str, Instance],
    of_others: Mapping[str, Instance],
    platform: Platform,
) -> list[Step]:
    return [
        Step("stop", old, None, loses_state=loses_state(before, old, platform, "stop"))
        for old in left.values()
        if before and old.name not in of_others
    ]


def _action(
    old: Instance | None,
    new: Instance,
    before: Placement | None,
    after: Placement,
    platform: Platform,
) -> Action:
    if old is None:
        return "start"
    if old.host != new.host:
        return "move"
    if old.rented and new.rented:
        return "keep"
    if new.shared:
        resized = old.resources != new.resources
        return "restart" if resized and platform.changes == "surge" else "keep"
    assert before is not None
    same = old.resources == new.resources and old.rented == new.rented
    return "keep" if same and runs_alike(old, before, after, platform) else "restart"


def runs_alike(instance: Instance, before: Placement, after: Placement, platform: Platform) -> bool:
    """Whether the instance has the same image, settings and next hops in both. Size aside."""

    def described(placement: Placement) -> tuple[object, object]:
        chain = placement.chain
        return (
            platform.fingerprint(chain, instance.workload(chain.spec)),
            platform.wiring(chain, placement.stages, instance.function, instance.role),
        )

    unedited = before.chain is after.chain and before.stages == after.stages
    return unedited or described(before) == described(after)


def loses_state(
    placement: Placement,
    instance: Instance,
    platform: Platform,
    how: Literal["migrate", "replace", "stop"],
) -> bool:
    """Whether flows that the instance knows would be broken by that."""
    if instance.role != "function":
        return False
    function = placement.chain.spec.function(instance.function)
    if not function.stateful or platform.keeps_state(placement.chain, function):
        return False
    # What takes the place of a shared instance is another one, under another name.
    in_place = how == "replace" and platform.changes == "in-place" and not instance.shared
    carried_over = how == "migrate" or in_place
    return not (carried_over and platform.moves_keep_state)
