"""The η strategy: the host that carries the least traffic a watt moves whole to one other host."""

from collections.abc import Callable

import numpy as np

from chainfit.cluster.ledger import inbound_of
from chainfit.cluster.network import Vector
from chainfit.consolidation.evacuation import Evacuation
from chainfit.consolidation.spare import fullness
from chainfit.model.quantity import CPU
from chainfit.planner import Answer
from chainfit.planner.bookings import Resident

TARGETS_TRIED = 64


def eta(begin: Callable[[], Evacuation]) -> Evacuation:
    evacuation = begin()
    _deconsolidate(evacuation)
    ledger = evacuation.ledger
    senders = {ledger.index[move.source] for move in evacuation.answer.migrations}
    traffic = _traffic(evacuation)
    waiting = [host for host in evacuation.candidates() if host not in senders]
    while waiting:
        efficiency = traffic / np.maximum(evacuation.power.watts(), 1e-9)
        host = waiting.pop(int(efficiency[waiting].argmin()))
        load = sum(resident.cpu for resident in evacuation.residents[host])
        targets = np.flatnonzero(evacuation.targets() & (ledger.free(CPU) >= load))
        for target in targets[np.argsort(-efficiency[targets], kind="stable")][
            :TARGETS_TRIED
        ].tolist():
            if target != host and _move_whole(evacuation, host, target):
                traffic[target] += traffic[host]
                break
    return evacuation


def _traffic(evacuation: Evacuation) -> Vector:
    ledger = evacuation.ledger
    traffic = np.zeros(len(ledger.hosts))
    for placement in ledger.running.values():
        for instance in placement.instances:
            if instance.host in ledger.index:
                traffic[ledger.index[instance.host]] += inbound_of(placement, instance)
    return traffic


def _move_whole(evacuation: Evacuation, host: int, target: int) -> bool:
    """The target stays under the high-water mark, or the next run would undo the move."""
    ledger = evacuation.ledger

    def too_full() -> str | None:
        over = fullness(ledger, target) > evacuation.settings.high_water
        return "no single host can take it and stay under the high-water mark" if over else None

    return evacuation.empty(host, np.arange(len(ledger.hosts)) == target, veto=too_full)


def _deconsolidate(evacuation: Evacuation) -> None:
    """The busiest migrated instances leave hosts over the high-water mark for released hosts."""
    ledger = evacuation.ledger
    settings = evacuation.settings
    mover = evacuation.planner.mover
    for host, residents in enumerate(evacuation.residents):
        for resident in (r for r in residents if r.instance.moved_at is not None):
            if (
                fullness(ledger, host) <= settings.high_water
                or evacuation.moves >= settings.max_moves
            ):
                break
            if not mover.why_immovable(resident):
                _move_to_released(evacuation, resident)


def _move_to_released(evacuation: Evacuation, resident: Resident) -> None:
    """A host that this run has already woken is filled before another is."""
    ledger = evacuation.ledger
    planner = evacuation.planner
    woken = evacuation.received
    possible = np.flatnonzero(planner.mover.possible_targets(resident, woken | ledger.released))
    for target in sorted(possible.tolist(), key=lambda host: not woken[host])[:TARGETS_TRIED]:
        with planner.bookings.trial() as trial:
            migration = planner.mover.migrate(resident, target)
            if migration and fullness(ledger, target) <= evacuation.settings.high_water:
                trial.keep()
                evacuation.record(Answer(migrations=[migration]))
                return
