"""Plans that empty hosts. Like the planner, these functions are pure."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from chainfit.consolidation.eta import eta
from chainfit.consolidation.evacuation import Evacuation
from chainfit.consolidation.mover import Mover
from chainfit.consolidation.scatter import scatter
from chainfit.consolidation.spare import restore_spare
from chainfit.errors import InputError
from chainfit.model.plan import Blocked, Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of, suggest

_STRATEGIES = {"scatter": scatter, "eta": eta}
MAX_NOTES = 20


def consolidate(
    snapshot: Snapshot, settings: Settings | None = None, now: float | None = None
) -> Plan:
    """Migrations that empty hosts. With `now`, instances that moved within the cooldown stay."""
    chosen = settings or Settings()

    def begin() -> Evacuation:
        evacuation = Evacuation(Mover(snapshot, chosen, now))
        evacuation.restored += restore_spare(evacuation.ledger, chosen.consolidation.spare_share)
        return evacuation

    evacuation = _STRATEGIES[chosen.consolidation.strategy](begin)
    evacuation.release_idle_hosts()
    return _plan(snapshot, chosen, evacuation, tuple(_left_alone(evacuation)))


def replenish(snapshot: Snapshot, settings: Settings) -> Plan:
    """Only brings back released hosts, as many as the spare capacity calls for."""
    evacuation = Evacuation(Mover(snapshot, settings))
    evacuation.restored += restore_spare(evacuation.ledger, settings.consolidation.spare_share)
    return _plan(snapshot, settings, evacuation, ())


def drain(snapshot: Snapshot, host: str, settings: Settings | None = None) -> Plan:
    """Migrations that take every instance off a host. It is in `released_hosts` if they all can."""
    settings = settings or Settings()
    evacuation = Evacuation(mover := Mover(snapshot, settings))
    ledger = evacuation.ledger
    if host not in ledger.index:
        raise InputError(f"there is no host {host!r}; {suggest(host, ledger.index)}")
    place = ledger.index[host]
    reason = evacuation.why_stuck(place)
    if ledger.hosts[place].down and mover.residents[place]:
        reason = "it is down, so nothing can migrate; applying its chains starts them elsewhere"
    elif ledger.hosts[place].lingering:
        reason = "an unfinished move or change has left an instance there; apply its chain first"
    reason = reason or evacuation.move_all(place, ledger.open | ledger.released, {})
    if reason:
        reason += f" ({evacuation.stuck_at})" if evacuation.stuck_at else ""
        return _plan(snapshot, settings, evacuation, (f"{host} cannot be drained: {reason}",))
    for move in mover.migrations:
        evacuation.restore(ledger.index[move.target])
    others = f"{host} also runs workloads that are not chainfit's, which stay"
    plan = _plan(snapshot, settings, evacuation, (others,) if ledger.hosts[place].occupied else ())
    closed = replace(ledger.hosts[place], schedulable=False, released=False)
    return replace(plan, after=plan.after.with_hosts([closed]), released_hosts=(host,))


def evacuate(snapshot: Snapshot, hosts: Collection[str], settings: Settings) -> Plan:
    """Moves what can be moved off closed hosts. The rest is in `blocked`."""
    evacuation = Evacuation(mover := Mover(snapshot, settings))
    ledger = evacuation.ledger
    refused = {(r.chain, r.function, r.host) for r in snapshot.refusals}
    blocked = []
    for resident in (r for host in hosts for r in mover.residents[ledger.index[host]]):
        key, instance = resident.chains[0], resident.instance
        possible = mover.possible_targets(resident, ledger.open).nonzero()[0]
        targets = (
            t for t in possible if (key, instance.function, ledger.hosts[t].name) not in refused
        )
        stuck = mover.why_stuck(resident)
        if stuck or not any(mover.move(resident, int(target)) for target in targets):
            reason = f"it {stuck or 'fits on no other host'}"
            blocked.append(Blocked(key, instance.name, instance.host, reason))
    return replace(_plan(snapshot, settings, evacuation, ()), blocked=tuple(blocked))


def _plan(
    snapshot: Snapshot, settings: Settings, evacuation: Evacuation, notes: tuple[str, ...]
) -> Plan:
    hosts, mover = evacuation.ledger.hosts, evacuation.mover
    undone = set(evacuation.released) & set(evacuation.restored)
    return Plan(
        snapshot,
        mover.planner.snapshot(),
        settings.scarce_band,
        migrations=tuple(mover.migrations),
        released_hosts=tuple(hosts[i].name for i in evacuation.released if i not in undone),
        restored_hosts=tuple(hosts[i].name for i in evacuation.restored if i not in undone),
        watts_saved=evacuation.watts_at_start - float(evacuation.power.watts().sum()),
        notes=notes,
    )


def _left_alone(evacuation: Evacuation) -> Iterator[str]:
    by_reason = defaultdict(list)
    for host, reason in sorted(evacuation.left_alone.items()):
        if not evacuation.mover.arrivals[host]:
            by_reason[reason].append(evacuation.ledger.hosts[host].name)
    reasons = sorted(by_reason, key=lambda reason: -len(by_reason[reason]))
    for reason in reasons[:MAX_NOTES]:
        yield f"not emptied: {some_of(by_reason[reason])} ({reason})"
    if rest := [name for reason in reasons[MAX_NOTES:] for name in by_reason[reason]]:
        yield f"not emptied: {some_of(rest)} (for other reasons)"
