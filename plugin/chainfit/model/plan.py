"""The planner's answer."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot

Change = Literal["new", "updated", "repaired", "unchanged"]
Cause = Literal["cpu", "resources", "hosts", "spread", "bandwidth", "limits", "platform", "policy"]


class Rejection(NamedTuple):
    cause: Cause
    reason: str
    remedy: str = ""
    """A change that was tried and made the chain fit."""


class Figures(NamedTuple):
    cost: float
    """Licences for new instances, rent and links."""
    delay: int
    hops: int


class Proof(NamedTuple):
    """What an exact search established."""

    optimal: bool
    gap: float
    """How far above the best possible the result may be, from 0 to 1."""


class Decision(NamedTuple):
    """Either `placement` and `figures`, or `rejection`."""

    chain: ServiceChain
    placement: Placement | None = None
    figures: Figures | None = None
    rejection: Rejection | None = None
    change: Change = "new"
    """`updated` on a rejection means that the running version stays."""
    notes: tuple[str, ...] = ()
    wakes: tuple[str, ...] = ()
    """Released hosts that must be brought back first."""
    proof: Proof | None = None
    restarts: tuple[str, ...] = ()
    """Running instances that a new copy replaces."""


class Migration(NamedTuple):
    chain: ChainKey
    instance: str
    source: str
    target: str
    placements: tuple[Placement, ...]
    """The instance's chains once it has moved, `chain` first. Several if it is shared."""


@dataclass(frozen=True)
class Plan:
    before: Snapshot
    after: Snapshot
    band: ScarceBand
    decisions: tuple[Decision, ...] = ()
    migrations: tuple[Migration, ...] = ()
    """In an order that is safe to carry out one by one."""
    released_hosts: tuple[str, ...] = ()
    restored_hosts: tuple[str, ...] = ()
    """Released hosts to bring back, before the migrations."""
    watts_saved: float | None = None
    """Set on plans that consolidate or drain."""
    notes: tuple[str, ...] = ()

    @property
    def phi(self) -> float:
        return self.before.phi(self.band)

    @property
    def phi_after(self) -> float:
        return self.after.phi(self.band)

    @property
    def placements(self) -> list[Placement]:
        return [decision.placement for decision in self.decisions if decision.placement]

    @property
    def rejected(self) -> list[Decision]:
        return [decision for decision in self.decisions if decision.rejection]
