"""The η strategy: the host that carries the least traffic a watt moves whole to one other host."""

from collections.abc import Callable

import numpy as np

from chainfit.cluster.ledger import inbound_of
from chainfit.cluster.network import Vector
from chainfit.consolidation.evacuation import Evacuation
from chainfit.consolidation.spare import fullness
from chainfit.model.quantity import CPU

TARGETS_TRIED = 64


def eta(begin: Callable[[], Evacuation]) -> Evacuation:
    evacuation = begin()
    _deconsolidate(evacuation)
    mover, ledger = evacuation.mover, evacuation.ledger
    senders = {ledger.index[move.source] for move in mover.migrations}
    traffic = _traffic(evacuation)
    waiting = [host for host in evacuation.candidates() if host not in senders]
    while waiting:
        efficiency = traffic / np.maximum(evacuation.power.watts(), 1e-9)
        host = waiting.pop(int(efficiency[waiting].argmin()))
        load = sum(resident.cpu for resident in mover.residents[host])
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
    mover, ledger = evacuation.mover, evacuation.ledger

    def too_full() -> str | None:
        over = fullness(ledger, target) > mover.settings.high_water
        return "no single host can take it and stay under the high-water mark" if over else None

    return evacuation.empty(host, np.arange(len(ledger.hosts)) == target, veto=too_full)


def _deconsolidate(evacuation: Evacuation) -> None:
    """The busiest migrated instances leave hosts over the high-water mark for released hosts."""
    mover, ledger = evacuation.mover, evacuation.ledger
    limit = mover.settings.high_water
    for host, residents in enumerate(mover.residents):
        migrated = (
            r for r in residents if r.instance.moved_at is not None and not mover.why_stuck(r)
        )
        for resident in migrated:
            if fullness(ledger, host) <= limit or len(mover.migrations) >= mover.settings.max_moves:
                break
            awake = mover.arrivals > 0
            possible = np.flatnonzero(mover.possible_targets(resident, awake | ledger.released))
            for target in sorted(possible.tolist(), key=lambda target: not awake[target])[
                :TARGETS_TRIED
            ]:
                start = len(mover.migrations)
                if mover.move(resident, target) and fullness(ledger, target) <= limit:
                    evacuation.restore(target)
                    break
                mover.undo_to(start)
