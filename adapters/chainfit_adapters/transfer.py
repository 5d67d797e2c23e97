"""What the adapters' HTTP calls have in common."""

import time
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse

from chainfit.errors import PlatformError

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


def read_body(response: "BaseHTTPResponse", seconds: float, most_bytes: int) -> bytearray:
    """Raises OSError past either bound. A socket timeout alone lets a trickle go on for ever."""
    deadline, body = time.monotonic() + seconds, bytearray()
    try:
        while chunk := response.read1(2**18, decode_content=True):
            body += chunk
            if time.monotonic() > deadline:
                raise TimeoutError("the answer takes too long")
            if len(body) > most_bytes:
                raise OSError(f"the answer is larger than {most_bytes // 2**20} MiB")
    except BaseException:
        response.close()
        raise
    finally:
        response.release_conn()
    return body
