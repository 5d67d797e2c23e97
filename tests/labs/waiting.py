"""Waiting for a lab without sleeping for a fixed time."""

import time


def eventually(check, seconds=120, pause=0.05):
    """The first true result of `check`."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(pause)
    return result
