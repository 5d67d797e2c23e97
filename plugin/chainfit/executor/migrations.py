"""Carries migrations out, each checked against a fresh observation just before it starts."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from chainfit.adapter import Adapter, Progress, silent
from chainfit.cluster.ledger import Ledger
from chainfit.consolidation.mover import Mover
from chainfit.consolidation.power import PowerModel
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.placement import Link
from chainfit.model.plan import Migration, Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot


class Moved(NamedTuple):
    plan: Plan
    """What was really done."""
    failures: list[tuple[Migration, PlatformError]]
    """At most one for each host, since a failure ends that host's evacuation."""


def carry_out(
    adapter: Adapter,
    plan: Plan,
    settings: Settings,
    progress: Progress = silent,
    *,
    draining: bool = False,
    stopped: Callable[[], bool] = lambda: False,
) -> Moved:
    """With `draining`, the hosts to empty are closed first and never marked as released."""
    for host in plan.restored_hosts:
        adapter.restore_host(host)
    for host in plan.released_hosts if draining else ():
        adapter.set_maintenance(host, closed=True)
    waiting, done, failures = list(plan.migrations), [], []
    while waiting and not stopped():
        must_be_ours = () if draining else plan.released_hosts
        batch, refused = _next_batch(adapter.observe(), waiting, settings, must_be_ours)
        del waiting[: len(batch) + len(refused)]
        errors = _run(adapter, batch, progress)
        done += [move for move, error in zip(batch, errors, strict=True) if error is None]
        failures += refused + [(m, e) for m, e in zip(batch, errors, strict=True) if e is not None]
        abandoned = {move.source for move, _ in failures}
        waiting = [move for move in waiting if move.source not in abandoned]
    after = adapter.observe()
    emptied = _empty_among(plan.released_hosts, after, others_may_stay=draining)
    if emptied and not draining:
        for host in emptied:
            adapter.release_host(host, settings.consolidation.cordon)
        after = adapter.observe()
    saved = _watts(plan.before, settings) - _watts(after, settings)
    actual = replace(
        plan, after=after, migrations=tuple(done), released_hosts=emptied, watts_saved=saved
    )
    return Moved(actual, failures)


def _watts(snapshot: Snapshot, settings: Settings) -> float:
    return float(PowerModel(Ledger(snapshot), settings.consolidation).watts().sum())


def _empty_among(
    names: tuple[str, ...], snapshot: Snapshot, others_may_stay: bool
) -> tuple[str, ...]:
    busy, hosts = {i.host for _, i in snapshot.instances()}, snapshot.substrate.host_named
    empty = (hosts[name] for name in names if name in hosts and name not in busy)
    return tuple(
        host.name
        for host in empty
        if not host.lingering and (others_may_stay or (host.schedulable and not host.occupied))
    )


def _next_batch(
    fresh: Snapshot, waiting: list[Migration], settings: Settings, must_be_ours: tuple[str, ...]
) -> tuple[list[Migration], list[tuple[Migration, PlatformError]]]:
    """The next moves that can run side by side, or the next one with the reason against it."""
    mover, network = Mover(fresh, settings), Ledger(fresh).network
    chains: set[object] = set()
    added: list[Link] = []
    for move in waiting[: settings.consolidation.max_concurrent]:
        if chains & (keys := {placement.key for placement in move.placements}):
            break
        count = len(mover.migrations)
        if reason := _book(mover, move, must_be_ours):
            return mover.migrations, [] if count else [(move, StalePlanError(reason))]
        for placement in mover.migrations[-1].placements:
            added += set(placement.links) - set(fresh.running[placement.key].links)
        # They may finish in any order, so none may count on bandwidth that another gives up.
        if count and not network.has_room_for(added):
            return mover.migrations[:count], []
        chains |= keys
    return mover.migrations, []


def _book(mover: Mover, move: Migration, must_be_ours: tuple[str, ...]) -> str | None:
    ledger = mover.ledger
    source, target = ledger.index.get(move.source), ledger.index.get(move.target)
    if source is None or target is None or ledger.hosts[source].down:
        return f"{move.source} or {move.target} has failed or left the cluster"
    here = (r for r in mover.residents[source] if r.instance.name == move.instance)
    if (resident := next((r for r in here if move.chain in r.chains), None)) is None:
        return f"it is no longer on {move.source}"
    if move.source in must_be_ours and ledger.hosts[source].occupied:
        return f"other workloads have started on {move.source}"
    if stuck := mover.why_stuck(resident):
        return f"it {stuck}"
    only_target = ledger.schedulable & (np.arange(len(ledger.hosts)) == target)
    if not (mover.possible_targets(resident, only_target)[target] and mover.move(resident, target)):
        return f"it no longer fits on {move.target}"
    return None


def _run(
    adapter: Adapter, batch: list[Migration], progress: Progress
) -> list[PlatformError | None]:
    def run(move: Migration) -> PlatformError | None:
        progress(f"moving {move.instance} from {move.source} to {move.target}")
        try:
            adapter.migrate(move, progress)
        except PlatformError as error:
            return error
        return None

    if len(batch) <= 1:  # in this thread, where an interrupt reaches the adapter
        return [run(move) for move in batch]
    with ThreadPoolExecutor(len(batch)) as pool:
        try:
            return list(pool.map(run, batch))
        except KeyboardInterrupt:
            progress("no further move begins; those under way are seen to their end")
            raise
