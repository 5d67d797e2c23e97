"""`adaptive` beside the plain greedy embedder, both scored by the independent replay in judge/.

python -m tests.benchmarks.datacenter [--seeds 1 2 3]     quality and speed at 200 hosts
python -m tests.benchmarks.datacenter --make-room         what two moves a chain gain
python -m tests.benchmarks.datacenter --scale             time for a request at 200 and 5,000 hosts
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.processes import CHAINFIT, measure

JUDGE = Path(__file__).parent / "judge"


def workload(folder, *flags, script="workload.py"):
    measure(sys.executable, JUDGE / script, folder, *flags)
    return folder / "inventory.json", folder / "trace.jsonl", folder / "decisions.jsonl"


def simulate(inventory, trace, decisions, *more):
    flags = ("--inventory", inventory, "--trace", trace, "--decisions", decisions)
    return measure(*CHAINFIT, "simulate", *flags, *more)


def score(files):
    return json.loads(measure(sys.executable, JUDGE / "replay.py", *files).output)


def compare(folder, seeds):
    print("demands     seed  accepted (pooled) CPU (pooled)   instances  hosts  racks  s (greedy)")
    for flags in ((), ("--continuous",)):
        for seed in seeds:
            files = workload(folder, "--seed", seed, *flags)
            run, ours = simulate(*files), score(files)
            greedy = measure(sys.executable, JUDGE / "greedy.py", *files[:2])
            files[2].write_text(greedy.output)
            base = score(files)
            hosts, racks = (
                ours[k] / base[k]
                for k in ("mbps_between_hosts_per_chain", "mbps_between_racks_per_chain")
            )
            print(
                f"{'continuous' if flags else '10% steps ':10}  {seed:4}",
                f" {ours['accepted']:.2%} ({ours['accepted_pooled']:.2%})",
                f" {ours['cpu_admitted']:.2%} ({ours['cpu_admitted_pooled']:.2%})",
                f" {ours['instances_per_function']:.3f}      {hosts:.2f}   {racks:.2f}",
                f" {run.cpu_seconds:.1f} ({greedy.cpu_seconds:.1f})",
                f"greedy accepts {base['accepted']:.2%}",
                flush=True,
            )


def make_room(folder, seeds):
    for seed in seeds:
        files = workload(folder, "--seed", seed, "--continuous")
        run = simulate(*files, "--make-room")
        ours = score(files)
        decisions = map(json.loads, files[2].read_text().splitlines())
        moves = [len(d["migrations"]) for d in decisions if "migrations" in d]
        print(
            f"seed {seed}: accepted {ours['accepted']:.2%} (pooled {ours['accepted_pooled']:.2%}),",
            f"{sum(moves)} moves for {len(moves)} chains, at most {max(moves, default=0)} for one,",
            f"{ours['instances_per_function']:.2f} instances a function, {run.cpu_seconds:.1f} s",
            flush=True,
        )


def scale(folder):
    for hosts, intervals in ((200, 500), (5000, 40)):
        files = workload(folder, "--hosts", hosts, "--intervals", intervals, "--continuous")
        run, figures, requests = simulate(*files), score(files), files[1].read_text().count("\n")
        print(
            f"{hosts} hosts, {requests} requests:",
            f"{run.cpu_seconds / requests * 1000:.2f} ms each,",
            f"{run.megabytes:.0f} MB, accepted {figures['accepted']:.2%}",
            f"(pooled {figures['accepted_pooled']:.2%})",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--scale", action="store_true")
    parser.add_argument("--make-room", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.scale:
            scale(Path(scratch))
        elif arguments.make_room:
            make_room(Path(scratch), arguments.seeds)
        else:
            compare(Path(scratch), arguments.seeds)
