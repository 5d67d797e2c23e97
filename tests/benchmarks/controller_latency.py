"""Time from a new ServiceChain to its Deployments, in the Kubernetes lab.

    python -m tests.benchmarks.controller_latency [--nodes 1000] [--pods 3000] [--chains 100]

The real program runs under the shipped ServiceAccount. Chains of three functions are created one
after another, each once the one before is Running. The time runs from before the request that
creates the resource until a watch has shown the last of its Deployments.
"""

import argparse
import os
import queue
import re
import statistics
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from chainfit import PlatformError
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD, SERVICE_CHAIN
from tests.benchmarks.kubernetes_observe import populate
from tests.builders import chain_document, function
from tests.controller.process import controllers
from tests.labs.kubernetes.cluster import running_cluster
from tests.labs.kubernetes.installed import install
from tests.labs.waiting import eventually

FUNCTIONS = (function("firewall", 2), function("ids", 3), function("nat", "500m"))


def watch_deployments(cluster):
    arrivals, version = queue.Queue(), next(cluster.api.pages(DEPLOYMENT))["metadata"]

    def watch():
        with suppress(PlatformError):  # the lab goes down under it
            for event in cluster.api.watch(DEPLOYMENT, version["resourceVersion"], 3600):
                if event["type"] == "ADDED":
                    arrivals.put(time.perf_counter())

    threading.Thread(target=watch, daemon=True).start()
    return arrivals


def time_one(cluster, name, arrivals):
    began = time.perf_counter()
    cluster.create(SERVICE_CHAIN, chain_document(name, *FUNCTIONS))
    ended = max(arrivals.get(timeout=120) for _ in FUNCTIONS)

    def phase():
        return cluster.api.get(SERVICE_CHAIN, "default", name).get("status", {}).get("phase")

    eventually(lambda: phase() == "Running")
    return 1000 * (ended - began)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("nodes", 1000), ("pods", 3000), ("chains", 100)):
        parser.add_argument(f"--{name}", type=int, default=default)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, running_cluster(Path(folder)) as cluster:
        kubeconfig = install(cluster)
        populate(cluster, asked.nodes, asked.pods, variables=0)
        eventually(lambda: time.sleep(2) or kubelet_is_done(cluster), seconds=900)
        with controllers(Path(folder), "--kubernetes", "--kubeconfig", kubeconfig) as start:
            controller, arrivals = start(), watch_deployments(cluster)
            eventually(lambda: controller.metric("leader") and controller.metric("hosts"))
            times = [time_one(cluster, f"c{i}", arrivals) for i in range(asked.chains)]
            total, count = (
                controller.metric(f"loop_duration_seconds_{x}") for x in ("sum", "count")
            )
            status = Path(f"/proc/{controller.process.pid}/status").read_text()
    print(f"{asked.nodes} nodes, {asked.pods} other pods, {asked.chains} chains")
    print(f"median {statistics.median(times):.0f} ms (target 250), ", end="")
    print(
        f"95th percentile {statistics.quantiles(times, n=20)[-1]:.0f} ms, most {max(times):.0f} ms"
    )
    peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
    print(f"mean cycle {1000 * total / count:.0f} ms, peak memory {peak:.0f} MiB")
    print(f"load average {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


def kubelet_is_done(cluster):
    return not next(cluster.api.items(POD, fieldSelector="status.phase=Pending"), None)


if __name__ == "__main__":
    main()
