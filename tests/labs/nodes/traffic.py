"""A steady, bounded stream of HTTP requests, each on a new connection and never retried."""

import http.client
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import NamedTuple

from tests.labs.waiting import eventually

_LONGEST_STREAM_SECONDS = 1200


class Request(NamedTuple):
    sent: float
    """By time.monotonic."""
    answer: str
    error: str | None


def fetch(address, port=8080, timeout=15):
    sent = time.monotonic()
    connection = http.client.HTTPConnection(address, port, timeout=timeout)
    try:
        connection.request("GET", "/", headers={"Connection": "close"})
        response = connection.getresponse()
        answer = response.read().decode(errors="replace")
        return Request(sent, answer, None if response.status == 200 else f"HTTP {response.status}")
    except (OSError, http.client.HTTPException) as error:
        return Request(sent, "", repr(error))
    finally:
        connection.close()


class Stream:
    def __init__(self):
        self.requests = []
        """Those that have ended."""

    @property
    def failures(self):
        return sorted(request for request in list(self.requests) if request.error)

    def await_successes(self, count=20, seconds=120):
        """Until so many requests in a row, all sent from now on, have been answered."""
        start = time.monotonic()

        def enough():
            since = max([start, *(failure.sent for failure in self.failures)])
            return sum(request.sent > since for request in list(self.requests)) >= count

        eventually(enough, seconds, pause=0.2)

    def assert_none_failed(self):
        start = min(request.sent for request in self.requests)
        failures = [f"{f.sent - start:.1f} s: {f.error}" for f in self.failures]
        assert not failures, f"{len(failures)} of {len(self.requests)} failed: {failures[:20]}"


@contextmanager
def stream(address, port=8080, rate=10, timeout=15):
    """Sends `rate` requests a second during the block, which begins once the address answers."""
    result = Stream()
    stop = threading.Event()

    def send_one():
        result.requests.append(fetch(address, port, timeout))

    def send(senders):
        for _ in range(rate * _LONGEST_STREAM_SECONDS):
            senders.submit(send_one)
            if stop.wait(1 / rate):
                return

    # Each node's kube-proxy learns of a new Service in its own time.
    eventually(lambda: not any(fetch(address, port, 3).error for _ in range(20)), pause=0.5)
    with ThreadPoolExecutor(rate * timeout + 1) as senders:
        sending = senders.submit(send, senders)
        try:
            yield result
            assert not sending.done(), "the stream ended before the test did"
        finally:
            stop.set()
            sending.result()


@contextmanager
def lossless(address, port=8080, rate=10):
    """A stream of which no request may fail, during the block or just after it."""
    with stream(address, port, rate) as requests:
        yield requests
        requests.await_successes()
    requests.assert_none_failed()
