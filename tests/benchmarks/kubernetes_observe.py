"""Time and memory to observe a large cluster in the lab.

    python -m tests.benchmarks.kubernetes_observe [--nodes 5000] [--pods 20000] [--variables 0]

Each figure is that of a whole new process, imports included.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import orjson

from chainfit_adapters.kubernetes.client.api import POD
from tests.labs.kubernetes.cluster import running_cluster

OBSERVE = """
import sys
from pathlib import Path
from chainfit.adapter import Source, connect
from chainfit.model.settings import Settings

snapshot = connect(Source("kubernetes", kubeconfig=Path(sys.argv[1])), Settings()).observe()
assert sum(usage["pods"] for usage in snapshot.usage.values()) == int(sys.argv[2])
"""


def populate(cluster, nodes, pods, variables):
    def add_node(i):
        cluster.add_node(f"node-{i}", cpu=32, rack=f"rack-{i // 40}")

    def add_pod(i):
        container = {
            "name": "main",
            "image": "example.com/other:1",
            "env": [{"name": f"SETTING_{n}", "value": f"value-{n}-{i}"} for n in range(variables)],
            "resources": {"requests": {"cpu": f"{100 + i % 4000}m", "memory": f"{64 + i % 999}Mi"}},
        }
        spec = {"nodeName": f"node-{i % nodes}", "containers": [container]}
        cluster.create(POD, {"metadata": {"name": f"pod-{i}"}, "spec": spec})

    with ThreadPoolExecutor(8) as writers:
        list(writers.map(add_node, range(nodes)))
        list(writers.map(add_pod, range(pods)))


def measure(command):
    """Wall seconds, CPU seconds and peak megabytes."""
    # A child starts with its parent's peak memory on record, so a small process starts it.
    report = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
        "u = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(u.ru_utime + u.ru_stime, u.ru_maxrss * 1024 / 1e6)"
    )
    started = time.perf_counter()
    figures = subprocess.check_output([sys.executable, "-S", "-c", report, *command])
    return time.perf_counter() - started, *map(float, figures.split())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=5000)
    parser.add_argument("--pods", type=int, default=20000)
    parser.add_argument("--variables", type=int, default=0, help="in each pod, to make it larger")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    controllers = "serviceaccount,serviceaccount-token"
    with (
        tempfile.TemporaryDirectory() as folder,
        running_cluster(Path(folder), kubelet=False, LAB_CONTROLLERS=controllers) as cluster,
    ):
        populate(cluster, options.nodes, options.pods, options.variables)
        size = len(orjson.dumps(cluster.api.get(POD, "default", "pod-0")))
        print(f"{options.nodes} nodes, {options.pods} pods of {size / 1000:.1f} kB")
        commands = {
            "observe": [sys.executable, "-c", OBSERVE, cluster.kubeconfig, str(options.pods)],
            "chainfit status -o json": cluster.command("status", "-o", "json"),
        }
        for name, command in commands.items():
            wall, cpu, memory = zip(
                *(measure(command) for _ in range(options.repeats)), strict=True
            )
            print(
                f"{name}: wall {statistics.median(wall):.2f} s "
                f"({min(wall):.2f} to {max(wall):.2f}), "
                f"CPU {statistics.median(cpu):.2f} s, peak {max(memory):.0f} MB, "
                f"load average {os.getloadavg()[0]:.1f}"
            )


if __name__ == "__main__":
    main()
