"""Whether a step that was planned a while ago is still right for a fresh observation.

The rules themselves are the planner's and the verifier's. These checks add what only the passing
of time can break: that the step still starts from what it was planned on.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress

from chainfit.cluster.ledger import Ledger
from chainfit.errors import StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Link, Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner


def decision_holds(
    decision: Decision, expected: Snapshot, fresh: Snapshot, settings: Settings
) -> bool:
    """`expected` is the cluster that the plan was made for, after the steps taken since."""
    placement = decision.placement
    assert placement is not None
    running = fresh.running.get(placement.key)
    if not _same_version(running, expected.running.get(placement.key)):
        return False
    if _shared_loads(placement, fresh) != _shared_loads(placement, expected):
        return False
    if not _hosts_are_usable(decision, expected, fresh):
        return False
    # Putting back what has drifted takes no new room, so it is right even on a host that is full.
    if _same_version(placement, running):
        return True
    return Planner(fresh, settings, explain=False).try_book(placement)


def preemption_holds(plan: Plan, fresh: Snapshot, settings: Settings) -> bool:
    """Whether the chains to remove are as they were, and their removal still serves its end."""
    planner = Planner(fresh, settings, explain=False)
    for placement, _ in plan.preempted:
        if not _same_version(fresh.running.get(placement.key), placement):
            return False
        planner.remove(placement.key)
    for migration in plan.migrations:
        with suppress(StalePlanError):
            planner.recheck(migration)
    placements = (decision.placement for decision in in_order(plan.decisions))
    booked = {p.key for p in placements if p and planner.try_book(p)}
    return all(preemption.by in booked for preemption in plan.preempted)


def next_migrations(
    waiting: Sequence[Migration], fresh: Snapshot, settings: Settings, to_release: Collection[str]
) -> list[Migration]:
    """The first few that can run side by side. Raises StalePlanError if the very first cannot."""
    planner = Planner(fresh, settings, explain=False)
    batch: list[Migration] = []
    chains: set[ChainKey] = set()
    added: list[Link] = []
    for planned in waiting[: settings.consolidation.max_concurrent]:
        keys = {placement.key for placement in planned.placements}
        if chains & keys:
            break
        try:
            migration = _rechecked(planned, planner, fresh, to_release)
        except StalePlanError:
            if batch:
                break
            raise
        for placement in migration.placements:
            added += set(placement.links) - set(fresh.running[placement.key].links)
        # They may finish in any order, so none may count on bandwidth that another gives up.
        if batch and not Ledger(fresh).network.has_room_for(added):
            break
        batch.append(migration)
        chains |= keys
    return batch


def in_order(decisions: Sequence[Decision]) -> list[Decision]:
    """As the planner booked them, since each may count on room that an earlier one gives up."""
    return sorted(decisions, key=lambda decision: decision.turn)


def _rechecked(
    migration: Migration, planner: Planner, fresh: Snapshot, to_release: Collection[str]
) -> Migration:
    source = fresh.substrate.host_named.get(migration.source)
    if source and source.occupied and source.name in to_release:
        raise StalePlanError(f"other workloads have started on {source.name}")
    return planner.recheck(migration)


def _same_version(a: Placement | None, b: Placement | None) -> bool:
    if a is None or b is None:
        return a is b
    ours, theirs = ([(i.name, i.host, i.resources) for i in p.instances] for p in (a, b))
    return ours == theirs and a.chain.spec == b.chain.spec


def _shared_loads(placement: Placement, snapshot: Snapshot) -> dict[object, object]:
    """Who uses the placement's shared instances, and where. Their sizes were planned from that."""
    names = {instance.name for instance in placement.instances if instance.shared}
    return {
        (other.key, instance.name): (instance.host, instance.load)
        for other in (snapshot.chains if names else ())
        for instance in other.instances
        if instance.name in names and other.key.namespace == placement.key.namespace
    }


def _hosts_are_usable(decision: Decision, expected: Snapshot, fresh: Snapshot) -> bool:
    """None of its hosts has failed, been closed or refused the function since the plan."""
    assert decision.placement is not None
    key = decision.chain.key
    refusals = set(fresh.refusals) - set(expected.refusals)
    refused = {(refusal.function, refusal.host) for refusal in refusals if refusal.chain == key}
    running = fresh.running.get(key)
    there = {(i.name, i.host) for i in running.instances} if running else set()
    for instance in decision.placement.instances:
        then = expected.substrate.host_named.get(instance.host)
        now = fresh.substrate.host_named.get(instance.host)
        if then is None:
            continue
        if now is None or (now.down and not then.down):
            return False
        if (instance.name, instance.host) in there:
            continue
        if (instance.function, instance.host) in refused:
            return False
        if not now.schedulable and not (now.released and now.name in decision.wakes):
            return False
    return True
