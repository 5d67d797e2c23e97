"""Carries plans out through an adapter, each chain checked against a fresh observation first."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, cast

from chainfit.adapter import Adapter, Progress, Transactional, silent
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision, Plan, Rejection
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner, plan

MAX_ATTEMPTS = 3


class Outcome(NamedTuple):
    plan: Plan
    """What was really done. A chain that failed is rejected in it, with the platform's reason."""
    failures: dict[ChainKey, PlatformError]


def apply(
    adapter: Adapter,
    chains: Iterable[ServiceChain],
    settings: Settings | None = None,
    progress: Progress = silent,
) -> Outcome:
    """Plans the chains, deploys them and waits. One that fails or is rejected holds up no other."""
    settings = settings or Settings()
    chains = [chain.by_default_in(adapter.namespace) for chain in chains]
    intended = plan(adapter.observe(), chains, settings)
    done = {decision.chain.key: decision for decision in intended.decisions}
    failures: dict[ChainKey, PlatformError] = {}
    waiting = sorted((d for d in intended.decisions if not _is_settled(d)), key=_turn)
    if all(decision.rejection for decision in waiting):
        return Outcome(intended, failures)
    room_changed = trimmed = False
    if _applied_at_once(adapter, placed := [d for d in waiting if d.placement], intended.before):
        room_changed = any(decision.change != "new" for decision in placed)
        waiting = waiting[len(placed) :]
    for turn, decision in enumerate(waiting):
        key = decision.chain.key
        if decision.rejection and not room_changed:
            continue
        if decision.rejection and not trimmed:
            trim_shared(adapter, settings, progress)
            trimmed = True
        later = (other.chain for other in islice(waiting, turn + 1, None) if other.placement)
        try:
            done[key] = _deploy(adapter, decision, later, settings, progress)
        except PlatformError as error:
            failures[key] = error
            rejection = Rejection("platform", str(error))
            done[key] = Decision(decision.chain, rejection=rejection, change=decision.change)
        room_changed |= bool(done[key].rejection) or decision.change != "new"
    if room_changed:
        trim_shared(adapter, settings, progress)
    try:
        after = adapter.observe()
    except PlatformError:
        if not failures:
            raise
        after = intended.before.with_chains(d.placement for d in done.values() if d.placement)
    decisions = tuple(_as_running(decision, after) for decision in done.values())
    return Outcome(replace(intended, after=after, decisions=decisions), failures)


def _turn(decision: Decision) -> tuple[bool, bool, int]:
    """The planner's own order, with rejected chains last: a change may have made room."""
    return bool(decision.rejection), decision.change == "new", -decision.chain.spec.priority


def _is_settled(decision: Decision) -> bool:
    return decision.change == "unchanged" and bool(decision.placement and decision.placement.ready)


def _applied_at_once(adapter: Adapter, decisions: list[Decision], before: Snapshot) -> bool:
    """One by one, each chain costs an observation of all that came before it."""
    if not hasattr(adapter, "apply_all"):
        return False
    try:
        cast(Transactional, adapter).apply_all(decisions, before)
    except StalePlanError:
        return False
    return True


def _as_running(decision: Decision, snapshot: Snapshot) -> Decision:
    """Later chains may have grown an instance that this one shares."""
    placement, running = decision.placement, snapshot.running.get(decision.chain.key)
    if placement is None or running is None:
        return decision
    sizes = {i.name: i.resources for i in running.instances if i.shared}
    instances = tuple(
        i._replace(resources=sizes.get(i.name, i.resources), state="ready")
        for i in placement.instances
    )
    return decision._replace(placement=replace(placement, instances=instances))


def sharers_of(
    decision: Decision, others: Iterable[ServiceChain], before: Snapshot
) -> list[ServiceChain]:
    """Those that may join a shared instance which the decision starts, so it is sized for them."""
    chain, instances = decision.chain, decision.placement.instances if decision.placement else ()
    if not (shared := [instance for instance in instances if instance.shared]):
        return []
    running = {i.name for p, i in before.instances() if p.key.namespace == chain.key.namespace}
    kinds = {(i.function, i.workload(chain.spec).image) for i in shared if i.name not in running}
    return [
        other
        for other in (others if kinds else ())
        if other.key.namespace == chain.key.namespace
        and any(f.shared and (f.name, f.image) in kinds for f in other.spec.functions)
    ]


def _deploy(
    adapter: Adapter,
    decision: Decision,
    later: Iterable[ServiceChain],
    settings: Settings,
    progress: Progress,
) -> Decision:
    fresh = adapter.observe()
    sharers = sharers_of(decision, later, fresh)
    for attempt in range(1, MAX_ATTEMPTS + 1):
        if attempt > 1 or not _still_holds(decision, fresh, settings):
            decision = plan(fresh, [decision.chain, *sharers], settings).decisions[0]
        if decision.placement is None or _is_settled(decision):
            break
        try:
            carry_out(adapter, decision, progress)
            break
        except PlatformError as error:
            _release_again(adapter, decision.wakes, fresh)
            if attempt == MAX_ATTEMPTS or not isinstance(error, StalePlanError):
                raise
            progress(f"{decision.chain.key}: {error}; planning again")
        fresh = adapter.observe()
    return decision


def _release_again(adapter: Adapter, woken: tuple[str, ...], before: Snapshot) -> None:
    """Hosts that were brought back in vain. One that stays open harms no one."""
    with suppress(PlatformError):
        busy = {i.host for _, i in adapter.observe().instances()} if woken else set()
        for host in (before.substrate.host_named[name] for name in woken if name not in busy):
            if host.released:
                adapter.release_host(host.name, cordon=not host.schedulable)


def _still_holds(decision: Decision, fresh: Snapshot, settings: Settings) -> bool:
    """The verifier can vouch for a new chain that resizes nothing. Others are planned again."""
    placement = decision.placement
    if placement is None or decision.change != "new" or placement.key in fresh.running:
        return False
    planner, hosts = Planner(fresh, settings), fresh.substrate.host_named
    for instance in placement.instances:
        host = hosts.get(instance.host)
        if host and not host.schedulable and host.name not in decision.wakes:
            return False
        pool = planner.ledger.pools.get((placement.key.namespace, instance.name))
        if pool and (pool.host, pool.resources) != (instance.host, instance.resources):
            return False
    return planner.try_book(placement)


def carry_out(adapter: Adapter, decision: Decision, progress: Progress = silent) -> None:
    assert decision.placement is not None
    for host in decision.wakes:
        progress(f"bringing back the released host {host}")
        adapter.restore_host(host)
    adapter.apply(decision.placement, progress)


def delete(
    adapter: Adapter,
    keys: Iterable[ChainKey],
    settings: Settings | None = None,
    progress: Progress = silent,
) -> list[ChainKey]:
    """Removes the chains and all that was made for them. Returns those that existed."""
    deleted = [key for key in keys if adapter.delete(key, progress)]
    if deleted:
        trim_shared(adapter, settings or Settings(), progress)
    return deleted


def trim_shared(adapter: Adapter, settings: Settings, progress: Progress = silent) -> None:
    """Shrinks shared instances to their remaining chains. One that stays too large harms no one."""
    try:
        for placement in Planner(adapter.observe(), settings).trim_shared():
            progress(f"{placement.key}: shrinking a shared instance")
            adapter.apply(placement, progress)
    except PlatformError as error:
        progress(f"shared instances keep their size: {error}")
