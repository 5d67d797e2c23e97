"""The tries towards one end for one chain, and when the next is due."""

from dataclasses import dataclass

from chainfit.adapter import HostRefusedError
from chainfit.backoff import LONGEST_PAUSE, backoff
from chainfit.controller.pacing import Timer
from chainfit.errors import PlatformError
from chainfit.executor.retries import MOST_REFUSALS
from chainfit.interfaces import Interrupted
from chainfit.model.plan import Rejection

_PAUSE_PER_PLANNING_SECOND = 20
"""A chain that keeps being rejected takes at most a twentieth of the loop's time."""


@dataclass(eq=False)
class Attempt:
    tries: int = 0
    """Those that succeed count too, in case their success does not last."""
    refusals: int = 0
    not_before: float = 0
    error: str = ""
    rejection: Rejection | None = None
    rejected_at: float = 0
    capacity_version: int = 0
    """The capacity version that the rejection holds for."""
    explained: bool = False
    """A remedy for the rejection has been sought."""
    needs_room: bool = False
    """Since the last rejection, no one has looked whether displacing other chains would help."""
    has_displaced: bool = False
    """Other chains were moved or removed for it, and still it does not run."""
    planned: str = ""
    """What a dry run would do."""

    def is_due(self, timer: Timer, capacity_version: int) -> bool:
        # Some causes, such as a missing image, end without any sign in a snapshot.
        if self.rejection and capacity_version == self.capacity_version:
            return timer.reached(max(self.rejected_at + LONGEST_PAUSE, self.not_before))
        return timer.reached(self.not_before)

    def ended(self, error: Exception | None, now: float) -> None:
        if isinstance(error, Interrupted):
            return
        self.error = "" if error is None else str(error) or type(error).__name__
        self.refusals += isinstance(error, HostRefusedError)
        # The next plan avoids the host that refused, so there is nothing to wait for.
        if isinstance(error, HostRefusedError) and self.refusals < MOST_REFUSALS:
            self.not_before = now
            return
        self.tries += 1
        wish = error.retry_after if isinstance(error, PlatformError) else None
        self.not_before = now + backoff(self.tries, wish)

    def rejected(
        self, rejection: Rejection, capacity_version: int, now: float, planning_seconds: float
    ) -> None:
        """A reason's figures change with every pod, so its wording is renewed only now and then."""
        former = self.rejection
        is_old = now >= self.rejected_at + LONGEST_PAUSE
        if (
            former is None
            or former.cause != rejection.cause
            or (is_old and not former.reason.startswith(rejection.reason))
        ):
            self.rejection = rejection
            self.explained = False
        if is_old or former is None:
            self.rejected_at = now
        self.capacity_version = capacity_version
        self.not_before = now + max(1, _PAUSE_PER_PLANNING_SECOND * planning_seconds)
        self.needs_room = True
        self.error = ""
        self.planned = ""

    @property
    def trouble(self) -> str:
        if self.rejection:
            return "; ".join(filter(None, (self.rejection.reason, self.rejection.remedy)))
        return self.error
