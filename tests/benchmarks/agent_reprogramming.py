"""How long the agent takes for one change on a node with 200 instances. It needs root.

The pods are bare network namespaces, and no traffic is sent.
"""

import os
import statistics
import tempfile
import time
from pathlib import Path

from tests.labs.agent.rig import Rig, chain_of, leaving

INSTANCES = 200
FUNCTIONS = 4
REPEATS = 9
TEARDOWN_SECONDS = 0.2
"""The kernel ends a namespace in its own time."""


def cpu_seconds():
    """With that of the nft processes."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def timed(rig, chains):
    wall = time.perf_counter()
    cpu = cpu_seconds()
    rig.apply(*chains)
    return time.perf_counter() - wall, cpu_seconds() - cpu


def report(what, samples):
    wall, cpu = (1000 * statistics.median(column) for column in zip(*samples, strict=True))
    print(f"  {what:28} {wall:7.0f} ms wall, {cpu:7.0f} ms CPU")


def measure(rig, folder, count):
    chains = []
    for number in range(count):
        pods = (rig.pod(f"pod-{number}-{i}", 0) for i in range(INSTANCES // count))
        instances = [pod.as_instance(f"f{i % FUNCTIONS}") for i, pod in enumerate(pods)]
        chains.append(chain_of([client_of(rig, number)], instances, f"c{number}", vni=number + 1))
    report("all of it, from nothing", [timed(rig, chains)])
    first, *others = chains
    added = []
    left = []
    ended = []
    for repeat in range(REPEATS):
        new = rig.pod(f"new-{repeat}", 0).as_instance("f0")
        for samples, instance in ((added, new), (left, leaving(new))):
            changed = first._replace(instances=(*first.instances, instance))
            samples.append(timed(rig, [changed, *others]))
        rig.host.delete_namespace(folder / new.name)
        time.sleep(TEARDOWN_SECONDS)
        ended.append(timed(rig, chains))
    report("a new pod is connected", added)
    report("an instance starts to drain", left)
    report("a pod has ended", ended)


def client_of(rig, number):
    """Five chains share a client, since a node of the rig has one /24."""
    name = f"client-{number // 5}"
    return rig.pods.get(name) or rig.pod(name, 0)


def main():
    for count in (50, 1):
        print(f"{INSTANCES} instances in {count} chains:")
        with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), nodes=1) as rig:
            measure(rig, Path(folder), count)


if __name__ == "__main__":
    main()
