"""The planner's answer."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.change import Change
from chainfit.model.placement import Placement
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot

ChangeKind = Literal["new", "updated", "repaired", "unchanged"]
Cause = Literal[
    "cpu", "resources", "hosts", "spread", "bandwidth", "limits", "platform", "policy", "quota"
]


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
    change: ChangeKind = "new"
    """`updated` on a rejection means that the running version stays."""
    notes: tuple[str, ...] = ()
    wakes: tuple[str, ...] = ()
    """Released hosts that must be brought back first."""
    proof: Proof | None = None
    restarts: tuple[str, ...] = ()
    """Running instances that a new copy replaces."""
    diff: Change | None = None
    """From the running version to `placement`. Set on every placed chain."""
    turn: int = 0
    """Decisions are safe to carry out in rising order of this."""


class Migration(NamedTuple):
    chain: ChainKey
    instance: str
    source: str
    target: str
    placements: tuple[Placement, ...]
    """The instance's chains once it has moved, `chain` first. Several if it is shared."""


class Preemption(NamedTuple):
    placement: Placement
    """The running chain that is removed."""
    by: ChainKey


class Blocked(NamedTuple):
    """An instance that cannot leave its host."""

    chain: ChainKey
    instance: str
    host: str
    reason: str


@dataclass(frozen=True)
class Plan:
    """It is carried out in the order `preempted`, `migrations`, `decisions`."""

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
    preempted: tuple[Preemption, ...] = ()
    blocked: tuple[Blocked, ...] = ()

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
