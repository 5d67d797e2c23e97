"""Reads the body of an HTTP answer within a bound on time and one on size."""

import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from urllib3 import BaseHTTPResponse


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
