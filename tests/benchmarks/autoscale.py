"""A simulated day of traffic through the real controller: `autoscale` against sizing for the peak.

    python -m tests.benchmarks.autoscale [--seeds N] [--first-seed N]

The controller runs on the mock with Kubernetes' rules and a simulated clock. Added instances carry
traffic only `START_SECONDS` after the controller asks for them, but cost CPU from the start.
"""

import argparse
import math
import random
import statistics
import tempfile
from collections import deque
from pathlib import Path
from typing import NamedTuple

from tests.builders import chain_document, function
from tests.controller.rig import Counters, Rig

STEP_SECONDS = 15
STEPS = 86400 // STEP_SECONDS
START_SECONDS = 30
MBPS = 10**6
DECLARED_MBPS = 200
CPU_AT_DECLARED = {"firewall": 1000, "ids": 2000, "nat": 500}
HEADROOM = 0.25


class Day(NamedTuple):
    cpu_hours: float
    short_minutes: float
    """In which some function had less CPU than its traffic needed."""
    resizes: int
    instance_changes: int
    """Resizes that added or removed instances."""
    restarts: int


def daily(rng):
    """A trough of 200 Mbps at 05:00 and a peak of 1.2 Gbps at 17:00, with noise that drifts."""
    noise = 0.0
    for step in range(STEPS):
        hour = step * 24 / STEPS
        noise = 0.95 * noise + rng.gauss(0, 0.015)
        yield (700 - 500 * math.cos((hour - 5) * math.pi / 12)) * math.exp(noise)


def with_surges(rng):
    """The same, and six times a day the traffic doubles at once for 5 to 20 minutes."""
    traffic = list(daily(rng))
    surging = set()
    for _ in range(6):
        start = rng.randrange(STEPS)
        surging.update(range(start, start + rng.randint(300, 1200) // STEP_SECONDS))
    return [mbps * (2 if step in surging else 1) for step, mbps in enumerate(traffic)]


def periodic(rng):
    """300 Mbps, tripled for two minutes in every half hour. This is what makes scalers flap."""
    for step in range(STEPS):
        bursting = (step * STEP_SECONDS + 900) % 1800 < 120
        yield (900 if bursting else 300) * math.exp(rng.gauss(0, 0.03))


def run_day(traffic, mbps, **spec):
    functions = [
        function(name, f"{math.ceil(cpu * mbps / DECLARED_MBPS)}m", maxInstances=32)
        for name, cpu in CPU_AT_DECLARED.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        rig = Rig(Path(folder), 32)
        rig.set_hosts(*[32] * 4, platform="kubernetes")
        counters = Counters(rig)
        rig.declare(chain_document("web", *functions, bandwidth=f"{mbps}Mbps", **spec))
        rig.run(5)
        history = deque(maxlen=1 + START_SECONDS // STEP_SECONDS)
        former = rig.running()["web"].instances
        millicores = 0
        short = 0
        changes = 0
        restarts = 0
        for rate in traffic:
            if "autoscale" in spec:
                # The second cycle is the one that the end of a measurement wakes.
                rig.run(2, step=0)
            counters.set_rates(web=rate * MBPS)
            rig.now += STEP_SECONDS
            instances = rig.running()["web"].instances
            history.append(capacity_of(instances))
            millicores += sum(instance.resources["cpu"] for instance in instances)
            short += rate > min(history)
            changes += len(instances) != len(former)
            places = {i.name: (i.host, i.resources) for i in former}
            restarts += sum(
                i.name in places and places[i.name] != (i.host, i.resources) for i in instances
            )
            former = instances
        resizes = int(rig.metric("decisions_total", result="scaled", cause=""))
    hours = STEP_SECONDS / 3600
    return Day(millicores / 1000 * hours, short * hours * 60, resizes, changes, restarts)


def capacity_of(instances):
    """The Mbps that the weakest function can carry."""
    return min(
        DECLARED_MBPS * sum(i.resources["cpu"] for i in instances if i.function == name) / cpu
        for name, cpu in CPU_AT_DECLARED.items()
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    autoscale = {"min": "100Mbps", "max": "5Gbps", "headroom": HEADROOM}
    print("| Traffic | Sizing | CPU hours | Minutes short | Resizes | Of instances | Restarts |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for shape in (daily, with_surges, periodic):
        days = [list(shape(random.Random(seed))) for seed in seeds]
        results = {
            "for the peak": [run_day(day, math.ceil(max(day))) for day in days],
            "`autoscale`": [run_day(day, DECLARED_MBPS, autoscale=autoscale) for day in days],
        }
        for sizing, runs in results.items():
            means = (f"{statistics.mean(column):.0f}" for column in zip(*runs, strict=True))
            print("|", " | ".join([shape.__name__.replace("_", " "), sizing, *means]), "|")


if __name__ == "__main__":
    main()
