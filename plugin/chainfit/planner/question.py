"""What the planner is asked, and what it answers.

Placing, editing, repairing, draining, consolidating and making room are one question: given what
runs, what is wanted, which hosts are closed and what may move, what is the cheapest placement?
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from chainfit.cluster.network import Mask
from chainfit.model.chain import ServiceChain
from chainfit.model.plan import Blocked, Decision, Migration, Preemption

MOVES_TO_MAKE_ROOM = 8
"""The most moves for one chain under `--make-room`."""


@dataclass(frozen=True)
class Question:
    wanted: Sequence[ServiceChain] = ()
    """New chains, edited ones, and running ones to be repaired if they need it."""
    make_room: int = 0
    """How many instances of other chains may move for each wanted chain."""
    preempt: bool = False
    """Whether chains of lower priority may be removed for a wanted one."""
    first_come: bool = False
    """Whether equals get the room in the order of `wanted`, unless another order fits more."""

    closed: Sequence[int] = ()
    """Hosts that their instances must leave, by their index in the ledger."""
    targets: Mask | None = None
    """Where those may go. The default is every usable host, released ones last."""
    suggested: Mapping[tuple[str, str], int] = field(default_factory=dict)
    """By namespace and instance name, the target to try first."""
    packs_tightly: bool = False
    """Whether filling hosts matters more than traffic between racks, as it does to consolidate."""
    migrations_only: bool = False
    """Instances keep their size and move one by one. That is quick, and may miss a way."""
    partial: bool = False
    """Whether to move some of them even if others cannot leave."""

    @property
    def may_displace(self) -> bool:
        return bool(self.make_room or self.preempt)


@dataclass
class Answer:
    """All of it is booked on the planner that gave it."""

    decisions: list[Decision] = field(default_factory=list)
    migrations: list[Migration] = field(default_factory=list)
    preempted: list[Preemption] = field(default_factory=list)
    blocked: list[Blocked] = field(default_factory=list)

    def extend(self, other: "Answer") -> None:
        self.decisions += other.decisions
        self.migrations += other.migrations
        self.preempted += other.preempted
        self.blocked += other.blocked
