"""Runs a command and measures it."""

import subprocess
import sys
from typing import NamedTuple

CHAINFIT = (sys.executable, "-m", "chainfit")


class Measured(NamedTuple):
    output: str
    seconds: float
    cpu_seconds: float
    megabytes: float


# A child starts out with its parent's peak memory, so a small process in between measures.
_STOPWATCH = """
import os, subprocess, sys, time
started = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def measure(*command):
    timed = [sys.executable, "-c", _STOPWATCH, *map(str, command)]
    *lines, figures = subprocess.check_output(timed, text=True).splitlines(keepends=True)
    return Measured("".join(lines), *map(float, figures.split()))
