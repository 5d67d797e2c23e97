"""Plans that take instances off the hosts that an operator names."""

from collections.abc import Collection
from dataclasses import replace

from chainfit.consolidation.power import PowerModel
from chainfit.errors import InputError
from chainfit.model.plan import Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import suggest
from chainfit.planner import Answer, Planner, Question


def drain(snapshot: Snapshot, host: str, settings: Settings | None = None) -> Plan:
    """Takes every instance off a host, or none. It is in `released_hosts` if they all can leave."""
    settings = settings or Settings()
    planner = Planner(snapshot, settings)
    ledger = planner.ledger
    if host not in ledger.index:
        raise InputError(f"there is no host {host!r}; {suggest(host, ledger.index)}")
    place = ledger.index[host]
    power = PowerModel(ledger, settings.consolidation)
    watts = float(power.watts().sum())
    reason = _why_not(planner, place, settings.consolidation.max_moves)
    answer = Answer() if reason else planner.answer(Question(closed=[place]))
    plan = planner.plan_of(answer)
    if answer.blocked:
        reason = f"{answer.blocked[0].reason} ({answer.blocked[0].instance})"
    if reason:
        return replace(plan, watts_saved=0.0, notes=(f"{host} cannot be drained: {reason}",))
    closed = replace(ledger.hosts[place], schedulable=False, released=False)
    others = f"{host} also runs workloads that are not chainfit's, which stay"
    return replace(
        plan,
        after=plan.after.with_hosts([closed]),
        released_hosts=(host,),
        watts_saved=watts - float(power.watts().sum()),
        notes=(others, *plan.notes) if closed.occupied else plan.notes,
    )


def _why_not(planner: Planner, place: int, max_moves: int) -> str | None:
    host = planner.ledger.hosts[place]
    residents = planner.bookings.residents(place)
    if host.down and residents:
        return "it is down, so nothing can migrate; applying its chains starts them elsewhere"
    if host.lingering:
        return "an unfinished move or change has left an instance there; apply its chain first"
    if len(residents) > max_moves:
        return f"that would exceed the budget of {max_moves} moves"
    return None


def evacuate(snapshot: Snapshot, hosts: Collection[str], settings: Settings) -> Plan:
    """Moves what can be moved off hosts that someone else has closed. The rest is in `blocked`."""
    planner = Planner(snapshot, settings)
    closed = [planner.ledger.index[host] for host in hosts]
    return planner.plan_of(planner.answer(Question(closed=closed, partial=True)))
