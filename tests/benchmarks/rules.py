"""What each rule costs on the datacenter workload, when every chain states it.

python -m tests.benchmarks.rules [--seed 1] [--intervals 150] [RULE...]
"""

import argparse
import json
import tempfile
from pathlib import Path
from random import Random

from tests.benchmarks.datacenter import workload
from tests.benchmarks.processes import CHAINFIT, measure


def end_points(places):
    def change(spec, chance):
        spec["ingress"] = {"at": [chance.choice(places)]}
        spec["egress"] = {"at": [chance.choice(places)]}

    return change


def on_chain(**fields):
    return lambda spec, _: spec.update(fields)


def on_first_function(**fields):
    return lambda spec, _: spec["functions"][0].update(fields)


RULES = {
    "plain": on_chain(),
    "idle-hops": on_chain(maxHops=1000),
    "eight-hops": on_chain(maxHops=8),
    "idle-delay": on_chain(maxDelay="1s"),
    "ends-at-racks": end_points([f"rack-{i}" for i in range(10)]),
    "ends-at-hosts": end_points([f"host-{i:05}" for i in range(200)]),
    "spread": on_chain(spread="host"),
    "own-spread": on_first_function(minInstances=2, spread="rack"),
    "replicas": on_first_function(minInstances=3),
    "shared": on_first_function(shared=True, cpu="400m"),
    "tap": lambda spec, _: spec["functions"][1].update(mode="tap", maxInstances=1, stateful=False),
    "survives": on_chain(survives="host"),
}
REPEATS = 3


def run(inventory, trace, policy):
    """The figures, the CPU seconds of the whole process, and every decision."""
    decisions = trace.with_name("decisions.jsonl")
    files = ("--inventory", inventory, "--trace", trace, "--decisions", decisions)
    measured = measure(*CHAINFIT, "simulate", *files, "--policy", policy, "-o", "json")
    (figures,) = json.loads(measured.output)["results"]
    made = [json.loads(line).get("instances") for line in decisions.read_text().splitlines()]
    return figures, measured.cpu_seconds, made


def main(folder, seed, intervals, rules):
    inventory, plain, _ = workload(folder, "--seed", seed, "--intervals", intervals, "--continuous")
    print("rule           accepted (baseline)  Mbps between racks (baseline)  time over plain")
    for name in rules:
        chance = Random(seed)
        requests = [json.loads(line) for line in plain.read_text().splitlines()]
        for request in requests:
            RULES[name](request["chain"]["spec"], chance)
        trace = folder / "with-rule.jsonl"
        trace.write_text("".join(json.dumps(request) + "\n" for request in requests))
        # In turns and the quickest of each, so that other load on the machine cancels out.
        pairs = [[run(inventory, t, "adaptive") for t in (plain, trace)] for _ in range(REPEATS)]
        (_, plain_seconds, plain_decisions), (ours, seconds, decisions) = (
            min(runs, key=lambda each: each[1]) for runs in zip(*pairs, strict=True)
        )
        base, _, _ = run(inventory, trace, "baseline")
        print(
            f"{name:14} {ours['accepted']:.1%} ({base['accepted']:.1%})",
            f"{ours['mbpsBetweenRacks']:10.0f} ({base['mbpsBetweenRacks']:.0f})",
            f"{seconds / plain_seconds:25.2f}",
            "the same decisions as plain" if decisions == plain_decisions else "",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", help=", ".join(RULES))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--intervals", type=int, default=150)
    arguments = parser.parse_args()
    if unknown := set(arguments.rules) - set(RULES):
        parser.error(f"no such rule: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), arguments.seed, arguments.intervals, arguments.rules or list(RULES))
