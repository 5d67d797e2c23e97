"""Plans that consolidate. Like the planner, these functions are pure."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from chainfit.consolidation.eta import eta
from chainfit.consolidation.evacuation import Evacuation
from chainfit.consolidation.scatter import scatter, split_to_empty_more
from chainfit.model.plan import Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of

_STRATEGIES = {"scatter": scatter, "eta": eta}
MAX_NOTES = 20


def consolidate(
    snapshot: Snapshot,
    settings: Settings | None = None,
    now: float | None = None,
    *,
    split: bool = False,
) -> Plan:
    """Migrations that empty hosts. With `now`, instances that moved within the cooldown stay.

    With `split`, a function may be split further where that empties one more host. Such a chain is
    among the plan's `decisions`, which must then be carried out after its `migrations`.
    """
    settings = settings or Settings()
    strategy = settings.consolidation.strategy
    evacuation = _STRATEGIES[strategy](partial(Evacuation, snapshot, settings, now))
    if split and strategy == "scatter":
        split_to_empty_more(evacuation)
    evacuation.release_idle_hosts()
    return evacuation.plan(tuple(_left_alone(evacuation)))


def replenish(snapshot: Snapshot, settings: Settings) -> Plan:
    """Only brings back released hosts, as many as the spare capacity calls for."""
    return Evacuation(snapshot, settings).plan()


def _left_alone(evacuation: Evacuation) -> Iterator[str]:
    by_reason = defaultdict(list)
    for host, reason in sorted(evacuation.left_alone.items()):
        if not evacuation.received[host]:
            by_reason[reason].append(evacuation.ledger.hosts[host].name)
    reasons = sorted(by_reason, key=lambda reason: -len(by_reason[reason]))
    for reason in reasons[:MAX_NOTES]:
        yield f"not emptied: {some_of(by_reason[reason])} ({reason})"
    if rest := [name for reason in reasons[MAX_NOTES:] for name in by_reason[reason]]:
        yield f"not emptied: {some_of(rest)} (for other reasons)"
