"""Whether this replica leads. The lead lapses by the local clock, even while a renewal hangs."""

import logging
import random
import threading
from collections.abc import Callable

from chainfit.errors import ChainfitError
from chainfit.interfaces import Election

log = logging.getLogger("chainfit")

_TRUSTED_SHARE = 2 / 3
"""The share of a lease in which its holder writes. The rest lets writes under way land before a
successor begins."""
_RENEWALS = 7
"""How often a lease is renewed within its duration."""


class Leadership:
    def __init__(
        self,
        election: Election,
        duration: float,
        clock: Callable[[], float],
        wake: Callable[[], None],
        failed: Callable[[], None],
    ) -> None:
        self._election = election
        self._duration = duration
        self._clock = clock
        self._wake = wake
        self._failed = failed
        self._term = 0
        self._until = float("-inf")
        self._said = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_renewing, name="election", daemon=True)

    def term(self) -> int | None:
        return self._term if self._clock() < self._until else None

    def renew(self) -> None:
        began = self._clock()
        try:
            won = self._election.campaign()
        except Exception as error:  # this thread must outlive any fault of a backend
            self._failed()
            known = isinstance(error, ChainfitError)
            self._say(f"the election fails: {error if known else repr(error)}", logging.WARNING)
            return
        if won and self.term() is None:
            self._term += 1
            self._said = ""
        self._until = began + self._duration * _TRUSTED_SHARE if won else float("-inf")
        self._say("leading" if won else "standing by", logging.INFO)

    def _say(self, message: str, level: int) -> None:
        if message != self._said:
            self._said = message
            log.log(level, message)
            self._wake()

    def _keep_renewing(self) -> None:
        while not self._stopping.is_set():
            self.renew()
            self._stopping.wait(self._duration / _RENEWALS * random.uniform(0.8, 1))

    def start(self) -> None:
        log.info("waiting for the election")
        self._thread.start()

    def stop(self, hand_over: bool) -> None:
        """Without `hand_over` the lease runs out, which gives writes under way time to land."""
        self._stopping.set()
        self._thread.join(self._duration / 3)
        led = self.term() is not None
        self._until = float("-inf")
        if led and hand_over and not self._thread.is_alive():
            try:
                self._election.resign()
            except ChainfitError as error:
                log.warning("cannot hand over the lead: %s", error)
