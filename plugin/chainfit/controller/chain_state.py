"""What the controller remembers of a chain between cycles. Losing it costs only a retry."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from chainfit.controller.attempt import Attempt
from chainfit.controller.faults import Loss, down_hosts, fault_of, losses_of
from chainfit.controller.jobs import Job
from chainfit.controller.pacing import Timer
from chainfit.interfaces import Declaration, State, source_of
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.health import Health
from chainfit.model.placement import Placement
from chainfit.model.plan import Blocked
from chainfit.model.scaling import at_running_size
from chainfit.model.snapshot import Snapshot

PATIENCE = 2.0
"""Seconds that a chain may look unready, as it does in a lagging cache, before it is repaired."""


@dataclass
class ChainState:
    declaration: Declaration
    wanted: ServiceChain | None = None
    """The declared chain, at the size that `autoscale` has given it."""
    running: Placement | None = None
    health: Health | None = None
    conflict: str = ""
    """Why what runs under this name is not this controller's to touch."""
    differs: bool = False
    """The wanted version is not the one that runs."""
    fault: str = ""
    """What a repair might put right."""
    stranded: bool = False
    """Some of its hosts are down."""
    losses: set[Loss] = field(default_factory=set)
    """All that `repair` has been tried for."""

    change: Attempt = field(default_factory=Attempt)
    """Towards what is declared, be that a version or the chain's removal."""
    repair: Attempt | None = None
    """Towards the version that runs, which must be kept up even while its successor is stuck."""
    evacuation: Attempt = field(default_factory=Attempt)
    """Towards leaving the hosts that are being drained."""
    resize: Attempt = field(default_factory=Attempt)
    """Towards the size that its traffic calls for."""

    job: Job | None = None
    """The job that deploys, repairs, resizes or removes it."""
    outdated: bool = False
    """The job works towards something that is no longer wanted."""
    resizing: bool = False
    """The job is one of `autoscale`."""
    moving: bool = False
    """A job that is not its own holds it, to move some of its instances or to preempt it."""
    applied_at: float = -math.inf
    settling: bool = False
    """It was applied so recently that a cache may not show it ready yet."""

    blocked: tuple[Blocked, ...] = ()
    preempted_by: ChainKey | None = None
    autoscale_note: str = ""
    """Why its size does not follow its traffic, if it does not."""
    logged: tuple[State, str] | None = None

    @property
    def key(self) -> ChainKey:
        return self.declaration.key

    def declare(self, declaration: Declaration) -> bool:
        """Returns whether it asks for something else than before."""
        edited = _request_of(declaration) != _request_of(self.declaration)
        self.declaration = declaration
        if edited:
            self.change = Attempt()
            self.resize = Attempt()
            self.outdated = bool(self.job) and (declaration.gone or declaration.chain is not None)
        return edited

    def observe(self, observed: Snapshot, health: Health | None, now: float) -> None:
        declaration = self.declaration
        running = observed.running.get(self.key)
        self.running = running
        self.health = health
        self.wanted = declaration.chain
        if declaration.chain:
            self.wanted = at_running_size(declaration.chain, running.chain if running else None)
        self.conflict = self._conflict(running) if running else ""
        self.differs = self.wanted is not None and (
            running is None
            or (running.origin, running.platform) != (declaration.origin, observed.platform.name)
            or running.chain.spec != self.wanted.spec
        )
        self.fault = fault_of(running, observed, health) if running and health else ""
        self.stranded = bool(running and down_hosts(running, observed))
        self.settling = now < self.applied_at + PATIENCE
        if self.job is None:
            self._renew_attempts(observed, now)
        elif self.job.only_waits and running and losses_of(running, observed) - self.losses:
            self.outdated = True

    def _renew_attempts(self, observed: Snapshot, now: float) -> None:
        if not (self.differs or self.declaration.gone):
            self.change = Attempt()
        if self.running and not self.moving:
            self.preempted_by = None
        if not (self.running and self.fault):
            self.repair = None
            self.losses = set()
            return
        # A new loss does not wait out the backoff that another instance has earned.
        losses = losses_of(self.running, observed)
        if self.repair is None or losses - self.losses:
            self.repair = Attempt(not_before=now if self.stranded else now + PATIENCE)
        self.losses |= losses

    def _conflict(self, running: Placement) -> str:
        if running.origin:
            owner = source_of(running.origin)
            if owner == source_of(self.declaration.origin):
                return ""
            return f"a chain of this name is managed by the controller of {owner}"
        if self.declaration.claimed or (self.wanted and self.wanted.spec == running.chain.spec):
            return ""
        return (
            "another chain of this name was deployed with `chainfit apply`; "
            "declare it as it runs to hand it over, or delete it"
        )

    def due(self, timer: Timer, capacity_version: int) -> Attempt | None:
        """The change or the repair, if it is time to plan one."""
        if self.job or self.conflict or self.declaration.gone:
            return None
        attempts = [self.change if self.differs else None, self.repair]
        if self.stranded and self.repair and not self.repair.trouble:
            # A version that has never been tried must not prolong an outage.
            attempts = [self.repair]
        elif self.change.trouble:
            attempts.reverse()
        return next((a for a in attempts if a and a.is_due(timer, capacity_version)), None)

    def rejected_attempts(self) -> Iterator[Attempt]:
        for attempt in (self.change if self.differs else None, self.repair):
            if attempt and attempt.rejection:
                yield attempt

    def subject_of(self, attempt: Attempt) -> ServiceChain:
        """The version of the chain that the attempt is to make run."""
        if attempt is self.change:
            assert self.wanted is not None
            return self.wanted
        assert self.running is not None
        return self.running.chain

    def turn_of(self, attempt: Attempt) -> tuple[bool, int, bool, float, ChainKey]:
        """Repairs come first, then higher priority, then chains that run, then older ones."""
        priority = self.subject_of(attempt).spec.priority
        is_new = self.running is None
        return attempt is not self.repair, -priority, is_new, self.declaration.since, self.key


def _request_of(declaration: Declaration) -> object:
    return declaration.chain, declaration.gone, declaration.origin
