"""Memory of the controller over many cycles on the mock.

    python -m tests.benchmarks.controller_memory [--cycles 10000]

The real program runs with its shortest interval on 20 hosts and is scraped all the time. Of its 20
chains, the oldest is replaced by one of a new name five times a second, and every tenth is too
large to fit. Hosts are consolidated every second.
"""

import argparse
import itertools
import os
import re
import tempfile
import time
from pathlib import Path

from tests.builders import chain_document, function, inventory_document
from tests.controller.process import controllers, write

CHAINS = 20
SETTINGS = {"controller": {"settle": "0s", "removeAfter": "0s", "consolidateEvery": "1s"}}


def churn(folder, serial):
    cpu = 99 if serial % 10 == 9 else 1 + serial % 4
    functions = function("a", cpu, maxInstances=2), function("m", "100m", shared=True)
    write(folder / "next.tmp", chain_document(f"c{serial}", *functions)).rename(
        folder / f"c{serial}.yaml"
    )
    (folder / f"c{serial - CHAINS}.yaml").unlink(missing_ok=True)


def measure(folder, cycles):
    churn(folder / "chains", 0)
    arguments = [
        *("--inventory", write(folder / "cluster.json", inventory_document(*[8] * 20))),
        *("--config", write(folder / "settings.json", SETTINGS)),
        *("--chains", folder / "chains", "--interval", "10ms"),
    ]
    with controllers(folder, *arguments) as start:
        controller, mark = start(), cycles / 10
        print("cycles  placed  resident MiB  threads")
        for serial in itertools.count(1):
            churn(folder / "chains", serial)
            time.sleep(0.2)
            if (done := controller.metric("loop_duration_seconds_count")) >= mark:
                status = Path(f"/proc/{controller.process.pid}/status").read_text()
                size, threads = (int(re.search(rf"{f}:\s*(\d+)", status)[1]) for f in FIELDS)
                placed = controller.metric("decisions_total", result="placed")
                print(f"{done:6.0f}  {placed:6.0f}  {size / 1024:12.1f}  {threads:7}", flush=True)
                mark += cycles / 10
                if done >= cycles:
                    return


FIELDS = ("VmRSS", "Threads")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=10_000)
    with tempfile.TemporaryDirectory() as scratch:
        measure(Path(scratch), parser.parse_args().cycles)
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
