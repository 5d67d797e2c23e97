"""Waiting for the cloud, with a bound."""

import time
from collections.abc import Callable
from typing import TypeVar

from chainfit.errors import PlatformError
from chainfit_adapters.transfer import ApiError

T = TypeVar("T")

_FIRST_PAUSE = 0.4  # seconds
_LONGEST_PAUSE = 5.0


class Overdue(PlatformError):
    """What was waited for did not happen in time."""


def wait_for(check: Callable[[], T | None], what: str, seconds: float) -> T:
    """The first result of `check` that is not None. A passing outage does not end the wait."""
    start = time.monotonic()
    while True:
        trouble = ""
        retry_after = 0.0
        try:
            if (result := check()) is not None:
                return result
        except ApiError as error:
            if not error.passing:
                raise
            trouble = f" ({error})"
            retry_after = error.retry_after or 0
        waited = time.monotonic() - start
        if waited >= seconds:
            raise Overdue(f"{what} did not finish within {seconds:g} s{trouble}")
        pause = max(min(_FIRST_PAUSE + waited / 30, _LONGEST_PAUSE), retry_after)
        time.sleep(min(pause, seconds - waited))
