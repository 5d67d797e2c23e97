"""Keeps the planner's hands off chains that the controller must not move or remove just now."""

from collections.abc import Callable
from dataclasses import replace

from chainfit.model.placement import Placement
from chainfit.model.snapshot import Snapshot

_HOLD = "its chain is busy, or not this controller's"


def shielded(snapshot: Snapshot, may_touch: Callable[[Placement], bool]) -> Snapshot:
    """All other chains are held where they are, as a disruption budget would hold them."""
    return replace(snapshot, chains=tuple(p if may_touch(p) else _held(p) for p in snapshot.chains))


def _held(placement: Placement) -> Placement:
    instances = tuple(instance._replace(hold=_HOLD) for instance in placement.instances)
    return replace(placement, instances=instances)
