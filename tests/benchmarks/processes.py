"""Runs a command and measures it."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

CHAINFIT = (sys.executable, "-m", "chainfit")


class Measured(NamedTuple):
    output: str
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*command, allowed=(0,)):
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen(list(map(str, command)), stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = (
            time.perf_counter() - started,
            os.waitstatus_to_exitcode(status),
        )
        if process.returncode not in allowed:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Measured(
            output.read(), seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
        )
