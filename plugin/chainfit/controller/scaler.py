"""Decides which traffic a chain should be sized for, from a series of measurements.

The method is a threshold with hysteresis and a stabilisation window, as in Kubernetes' horizontal
autoscaler, because operators know how that behaves. Growth follows the latest measurement.
Shrinking follows the highest of a whole window. Traffic that comes in bursts further apart than
the window would still make a chain flap, so, as in BGP's route flap damping, the window doubles
whenever a shrink is soon taken back. A decision costs one pass over the window.
"""

import math
from collections import deque
from typing import NamedTuple

from chainfit.model.autoscale import Autoscale

_GROW_TOLERANCE = 0.1
"""How far the need may exceed the size before the chain grows. At most half of the headroom."""
_SHRINK_BELOW = 0.8
"""The share of its size that a chain's need must stay under for it to shrink."""
_LONGEST_WINDOW = 8
"""In multiples of `downAfter`."""
_SIGNIFICANT_DIGITS = 3


class _Sample(NamedTuple):
    at: float
    bps: float


class Scaler:
    """Times are in seconds. A measurement older than `max_age` decides nothing."""

    def __init__(self, down_after: float, max_age: float) -> None:
        self._down_after = down_after
        self._max_age = max_age
        self._window = down_after
        self._samples: deque[_Sample] = deque()
        self._watched_since = math.inf
        """The later of the last resize and the end of the last gap in the measurements."""
        self._shrunk_at: float | None = None
        """Set while the last resize was a shrink."""

    def record(self, bps: float, now: float) -> None:
        if not self.is_fresh(now):
            self._watched_since = now
        self._samples.append(_Sample(now, bps))
        while self._samples[0].at < now - self._window:
            self._samples.popleft()

    def is_fresh(self, now: float) -> bool:
        return bool(self._samples) and now - self._samples[-1].at <= self._max_age

    def target(self, size: int, autoscale: Autoscale, now: float) -> int:
        """The bandwidth to size the chain for. It is `size` if nothing should change."""
        if not self.is_fresh(now):
            return size
        need = self._samples[-1].bps * (1 + autoscale.headroom)
        if need > size * (1 + min(_GROW_TOLERANCE, autoscale.headroom / 2)):
            return autoscale.within_range(rounded_up(need))
        if self._samples[-1].at - self._watched_since < self._window:
            return size
        peak = max(sample.bps for sample in self._samples) * (1 + autoscale.headroom)
        return autoscale.within_range(rounded_up(peak)) if peak < size * _SHRINK_BELOW else size

    def resized(self, before: int, after: int, now: float) -> None:
        longest = _LONGEST_WINDOW * self._down_after
        if self._shrunk_at is not None:
            if after > before and now - self._shrunk_at < longest:
                self._window = min(2 * self._window, longest)
            else:
                self._window = max(self._window / 2, self._down_after)
        self._shrunk_at = now if after < before else None
        self._watched_since = now


def rounded_up(bps: float) -> int:
    """To a figure that reads well in a status, such as 375Mbps."""
    whole = math.ceil(bps)
    unit: int = 10 ** max(len(str(whole)) - _SIGNIFICANT_DIGITS, 0)
    return -(-whole // unit) * unit
