"""When the next cycle runs, and when something that failed is tried again."""

import math
import random
import threading
import time
from dataclasses import dataclass

LONGEST_PAUSE = 300.0


def backoff(tries: int, retry_after: float | None = None, longest: float = LONGEST_PAUSE) -> float:
    """About a second after the first try, then doubling, and never less than the platform asks."""
    pause = min(2.0 ** min(tries - 1, 20), longest) * random.uniform(0.5, 1)
    return max(pause, min(retry_after or 0, 3600))


@dataclass
class Alarm:
    """The earliest moment at which a cycle found that there will be more to do."""

    now: float
    next: float = math.inf

    def reached(self, moment: float) -> bool:
        """If it is not, a cycle will run when it is."""
        if moment > self.now:
            self.next = min(self.next, moment)
        return moment <= self.now

    def again(self) -> None:
        self.next = self.now


class Waker:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._woken = self._urgent = False

    def __call__(self, urgent: bool = True) -> None:
        with self._changed:
            self._woken, self._urgent = True, self._urgent or urgent
            self._changed.notify_all()

    def wait(self, most: float, gather: float) -> None:
        """For `most` seconds, or until woken, but for `gather` unless that is urgent."""
        deadline = time.monotonic() + most
        with self._changed:
            self._changed.wait_for(lambda: self._urgent, min(gather, most))
            self._changed.wait_for(lambda: self._woken, deadline - time.monotonic())
            self._woken = self._urgent = False
