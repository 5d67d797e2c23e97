"""What the adapters' HTTP calls have in common."""

import time
from email.utils import parsedate_to_datetime

from chainfit.errors import PlatformError
from chainfit.http_body import read_body as read_body

_PASSING = (429, 502, 503, 504)


class ApiError(PlatformError):
    def __init__(self, message: str, status: int | None, retry_after: float | None = None) -> None:
        super().__init__(message, retry_after)
        self.status = status
        """None if no answer came, so that a write may or may not have happened."""

    @property
    def passing(self) -> bool:
        return self.status is None or self.status in _PASSING or self.retry_after is not None


def retry_after(header: str | None) -> float | None:
    if not header:
        return None
    if header.isdecimal():
        return float(header)
    try:
        return max(parsedate_to_datetime(header).timestamp() - time.time(), 0)
    except ValueError:
        return None
