"""When the next cycle runs."""

import math
import threading
import time
from dataclasses import dataclass


@dataclass
class Timer:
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
