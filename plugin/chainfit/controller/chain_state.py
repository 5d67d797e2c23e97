"""What the controller remembers of a chain between cycles. Losing it costs only a retry."""

import math
from dataclasses import dataclass, field

from chainfit.backoff import LONGEST_PAUSE, backoff
from chainfit.controller.jobs import Job
from chainfit.controller.pacing import Timer
from chainfit.errors import PlatformError
from chainfit.interfaces import Declaration, Interrupted, Report, State, source_of
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of

PATIENCE = 2.0
"""Seconds that a chain may look unready, as it does in a lagging cache, before it is repaired."""


@dataclass
class Attempt:
    """The efforts towards one end. Tries that succeed count too, in case they do not last."""

    tries: int = 0
    not_before: float = 0
    error: str = ""
    rejection: Rejection | None = None
    rejected_at: float = 0
    room: int = 0
    """The value of `CapacityVersion.version` that the rejection holds for."""
    explained: bool = False
    planned: str = ""
    """What a dry run would do."""

    def is_due(self, timer: Timer, room: int) -> bool:
        # Some causes, such as a missing image, end without any sign in a snapshot.
        if self.rejection and room == self.room:
            return timer.reached(max(self.rejected_at + LONGEST_PAUSE, self.not_before))
        return timer.reached(self.not_before)

    def ended(self, error: Exception | None, now: float) -> None:
        if isinstance(error, Interrupted):
            return
        self.tries += 1
        self.error = "" if error is None else str(error) or type(error).__name__
        wish = error.retry_after if isinstance(error, PlatformError) else None
        self.not_before = now + backoff(self.tries, wish)

    @property
    def trouble(self) -> str:
        if self.rejection:
            return "; ".join(filter(None, (self.rejection.reason, self.rejection.remedy)))
        return self.error


@dataclass
class ChainState:
    declaration: Declaration
    running: Placement | None = None
    conflict: str = ""
    """Why what runs under this name is not ours to touch."""
    differs: bool = False
    """The declared version is not the one that runs."""
    fault: str = ""
    change: Attempt = field(default_factory=Attempt)
    """Towards what is declared, be that a version or the chain's removal."""
    repair: Attempt | None = None
    """Towards the version that runs, which must be kept up even while its successor is stuck."""
    job: Job | None = None
    outdated: bool = False
    """The job works towards something that is no longer wanted."""
    moving: bool = False
    """A consolidation is moving one of its instances."""
    stranded: bool = False
    """Some of its hosts have failed."""
    applied_at: float = -math.inf
    settling: bool = False
    """It was applied so recently that a cache may not show it ready yet."""
    logged: tuple[State, str] | None = None

    def update(self, declaration: Declaration, observed: Snapshot, now: float) -> None:
        before, chain = self.declaration, declaration.chain
        if (before.chain, before.gone, before.origin) != (
            chain,
            declaration.gone,
            declaration.origin,
        ):
            self.change = Attempt()
            self.outdated = bool(self.job) and (declaration.gone or chain is not None)
        self.declaration = declaration
        self.running = running = observed.running.get(declaration.key)
        self.conflict = _conflict(declaration, running) if running else ""
        self.differs = chain is not None and (
            running is None
            or (running.origin, running.platform) != (declaration.origin, observed.platform.name)
            or running.chain.spec != chain.spec
        )
        self.fault = _fault(running, observed) if running else ""
        self.stranded = bool(running and failed_hosts(running, observed))
        self.settling = now < self.applied_at + PATIENCE
        if self.job:
            return
        if not (self.differs or declaration.gone):
            self.change = Attempt()
        if not self.fault:
            self.repair = None
        elif self.repair is None:
            self.repair = Attempt(not_before=now + PATIENCE)

    def due(self, timer: Timer, room: int) -> Attempt | None:
        if self.job or self.conflict or self.declaration.gone:
            return None
        attempts = [self.change if self.differs else None, self.repair]
        if self.stranded and self.repair and not self.repair.trouble:
            attempts = [self.repair]  # an untried version must not prolong an outage
        elif self.change.trouble:
            attempts.reverse()
        return next((a for a in attempts if a and a.is_due(timer, room)), None)

    def report(self) -> Report:
        running = None if self.conflict else self.running
        state, message = self._state()
        return Report(self.declaration, state, message, running, bool(running) and self._serves)

    @property
    def _serves(self) -> bool:
        return not self.fault or bool(self.running and self.running.serving and not self.stranded)

    def _state(self) -> tuple[State, str]:
        change, repair = self.change, self.repair or Attempt()
        stays = "; the former version stays" if self.running and not self.job else ""
        if self.declaration.gone:
            return ("planned", change.planned) if change.planned else ("deleting", change.error)
        if self.conflict:
            return "conflict", self.conflict
        if self.declaration.fault:
            return "invalid", self.declaration.fault
        if change.trouble and (self.differs or self.job):
            return "rejected" if change.rejection else "failed", change.trouble + stays
        if self.differs and change.planned:
            return "planned", change.planned
        if self.differs:
            return "deploying" if self.job else "pending", ""
        if not self.fault or (self.moving and self._serves):
            return "running", ""
        if self.settling or (self.job and not self.repair):
            return "deploying", ""
        return "degraded", "; ".join(filter(None, (self.fault, repair.trouble, repair.planned)))


def _conflict(declaration: Declaration, running: Placement) -> str:
    if running.origin:
        if source_of(running.origin) == source_of(declaration.origin):
            return ""
        return f"a chain of this name is managed by the controller of {source_of(running.origin)}"
    if declaration.claimed or (declaration.chain and declaration.chain.spec == running.chain.spec):
        return ""
    return (
        "another chain of this name was deployed with `chainfit apply`; "
        "declare it as it runs to hand it over, or delete it"
    )


def failed_hosts(placement: Placement, observed: Snapshot) -> set[str]:
    hosts = observed.substrate.host_named
    return {i.host for i in placement.instances if i.host not in hosts or hosts[i.host].down}


def _fault(running: Placement, observed: Snapshot) -> str:
    if down := failed_hosts(running, observed):
        return f"hosts are down or gone: {some_of(sorted(down))}"
    for instance in running.instances:
        if instance.state == "drifted" and instance.hold:
            return instance.hold
        if instance.state != "ready":
            held = f" ({instance.hold})" if instance.hold else ""
            return f"{instance.name} is {instance.state}{held}"
        offers, spec = observed.substrate.offer_at, running.chain.spec
        if instance.rented and (instance.host, instance.workload(spec).image) not in offers:
            return f"{instance.name} is no longer on offer"
    return ""
