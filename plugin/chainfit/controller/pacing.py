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
        """Whether the moment has come. If it has not, a cycle will run when it does."""
        if moment > self.now:
            self.next = min(self.next, moment)
        return moment <= self.now

    def again(self) -> None:
        """Asks for the next cycle at once."""
        self.next = self.now


class Waker:
    """Lets the loop sleep between cycles, and any thread wake it."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._woken = False
        self._urgent = False

    def __call__(self, urgent: bool = True) -> None:
        with self._changed:
            self._woken = True
            self._urgent |= urgent
            self._changed.notify_all()

    def wait(self, most: float, gather: float) -> None:
        """Sleeps until woken, for at most `most` seconds.

        A call that is not urgent ends the sleep only after `gather` seconds, so that a burst of
        events costs one cycle.
        """
        deadline = time.monotonic() + most
        with self._changed:
            self._changed.wait_for(lambda: self._urgent, min(gather, most))
            self._changed.wait_for(lambda: self._woken, deadline - time.monotonic())
            self._woken = False
            self._urgent = False
