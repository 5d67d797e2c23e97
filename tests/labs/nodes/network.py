"""Moves the calling thread between the machine's network and that of the lab.

Threads and processes that it starts meanwhile stay in the network where they were started.
"""

import ctypes
import os
from contextlib import contextmanager

_CLONE_NEWNET = 0x40000000
_OWN = "/proc/thread-self/ns/net"
_MACHINE = os.open(_OWN, os.O_RDONLY) if os.path.exists(_OWN) else None


def _join(descriptor):
    # os.setns needs Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter the network namespace")


@contextmanager
def _network(path):
    with open(_OWN, "rb") as former, open(path, "rb") as wanted:
        _join(wanted.fileno())
        try:
            yield
        finally:
            _join(former.fileno())


def network_of(pid):
    return _network(f"/proc/{pid}/ns/net")


def machine_network():
    """For a download in the middle of a test, since the lab has no route out."""
    return _network(f"/proc/self/fd/{_MACHINE}")
