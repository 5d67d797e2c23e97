"""`adaptive` beside plain packers on sites with scarce devices, scored by the replay in judge/.

python -m tests.benchmarks.devices [--seeds 1 2 3] [--mixes edge memory] [--running 65 85]
"""

import argparse
import json
import sys
import tempfile
from itertools import product
from pathlib import Path
from statistics import fmean

from tests.benchmarks.datacenter import JUDGE, score, simulate, workload
from tests.benchmarks.processes import measure


def one_run(folder, *flags):
    files = workload(folder, *flags, script="devices.py")
    simulate(*files)
    ours = score(files)
    packers = json.loads(measure(sys.executable, JUDGE / "packers.py", *files[:2]).output)
    return {"adaptive": ours["accepted"], **packers}, ours["mbps_between_racks_per_chain"]


def main(folder, mixes, loads, seeds):
    for mix, running in product(mixes, loads):
        flags = ("--mix", mix, *(("--running", running) if running else ()))
        shares, traffic = zip(*(one_run(folder, *flags, "--seed", s) for s in seeds), strict=True)
        means = (f"{name} {fmean(run[name] for run in shares):.2%}" for name in shares[0])
        print(*flags[1:], *means, f"between racks {fmean(traffic):.0f} Mbps", sep="  ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--mixes", nargs="+", default=["edge"], help="see judge/devices.py")
    parser.add_argument("--running", type=float, nargs="+", default=[None], help="the loads")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), arguments.mixes, arguments.running, arguments.seeds)
