"""A host's compute service, and the marks that chainfit leaves on hosts."""

import re
from dataclasses import dataclass

RELEASED_TRAIT = "CUSTOM_CHAINFIT_RELEASED"
RELEASED_REASON = "released by chainfit"
_DRAINED_REASON = "drained by chainfit"
_DRAINED = re.compile(rf"{_DRAINED_REASON}(?: at (\d+), silent since (\d+))?")
_CLOCK_SKEW = 60  # seconds by which Nova's clock may be ahead of chainfit's


@dataclass(frozen=True)
class Service:
    id: str
    host: str
    zone: str
    enabled: bool
    disabled_reason: str
    up: bool
    forced_down: bool
    updated_at: float | None
    """When it last reported, or when someone last changed it."""

    @property
    def released(self) -> bool:
        return not self.enabled and self.disabled_reason == RELEASED_REASON

    @property
    def drained(self) -> bool:
        return not self.enabled and bool(_DRAINED.fullmatch(self.disabled_reason))

    def reason_for_draining(self, now: float) -> str:
        """Disabling a service renews `updated_at`, so the reason keeps that of a silent one."""
        if self.up or self.updated_at is None:
            return _DRAINED_REASON
        return f"{_DRAINED_REASON} at {now:.0f}, silent since {self.updated_at:.0f}"

    def is_down(self, now: float, grace: float) -> bool:
        """Nova says "down" after a minute, which a restart of the message broker can take."""
        if self.up:
            return False
        if self.forced_down or self.updated_at is None:
            return True
        reported = self.updated_at
        found = _DRAINED.fullmatch(self.disabled_reason)
        if found and found[1] and reported <= int(found[1]) + _CLOCK_SKEW:
            reported = int(found[2])
        return now - reported >= grace
