"""The same chains on the same fragmented nodes, under kube-scheduler and through chainfit.

    python -m tests.benchmarks.kubernetes_scheduler [--seeds 3] [--demand 1.0]

Chains arrive one at a time and none leaves. Every figure is read from the pods that run.
"""

import argparse
import itertools
import random
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

from chainfit import executor
from chainfit.files.loading import parse_chain
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD
from chainfit_adapters.kubernetes.objects import CHAIN, FUNCTION, condition, labels_of
from chainfit_adapters.kubernetes.requests import pod_requests
from tests.labs.kubernetes.cluster import RACK, running_cluster
from tests.labs.waiting import eventually

RACKS, NODES_A_RACK, NODE_CPU = 4, 10, 16000
MBPS = 100


def workload(seed, demand):
    """The CPU that others use on each node, and chains that ask for `demand` times the rest."""
    draw = random.Random(seed)
    used = [draw.randrange(8000, 15001, 100) for _ in range(RACKS * NODES_A_RACK)]
    left, chains = demand * sum(NODE_CPU - cpu for cpu in used), {}
    while left > 0:
        sizes = [draw.randrange(500, 3001, 100) for _ in range(draw.randint(3, 5))]
        chains[f"chain{len(chains)}"] = sizes
        left -= sum(sizes)
    return used, chains


def rack_of(node):
    return int(node.removeprefix("node-")) // NODES_A_RACK


def pods_of(cluster, chain):
    return list(cluster.api.items(POD, cluster.namespace, labelSelector=f"{CHAIN}={chain}"))


def as_deployments_that_prefer_one_zone(cluster, name, sizes):
    term = {"topologyKey": RACK, "labelSelector": {"matchLabels": {CHAIN: name}}}
    preferences = [{"weight": 100, "podAffinityTerm": term}]
    affinity = {"podAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": preferences}}
    as_plain_deployments(cluster, name, sizes, affinity=affinity)


def as_plain_deployments(cluster, name, sizes, **pod_settings):
    for i, cpu in enumerate(sizes):
        labels = {CHAIN: name, FUNCTION: f"f{i}"}
        resources = {"requests": {"cpu": f"{cpu}m"}}
        container = {"name": "function", "image": "example.com/function:1", "resources": resources}
        template = {
            "metadata": {"labels": labels},
            "spec": {"containers": [container], **pod_settings},
        }
        spec = {"selector": {"matchLabels": labels}, "template": template}
        cluster.create(DEPLOYMENT, {"metadata": {"name": f"{name}-f{i}"}, "spec": spec})

    def all_have_a_verdict():
        return sum(bool(condition(p, "PodScheduled")) for p in pods_of(cluster, name)) == len(sizes)

    eventually(all_have_a_verdict)


def through_chainfit(most_instances):
    def submit(cluster, name, sizes):
        common = {"image": "example.com/function:1", "maxInstances": most_instances}
        functions = [{"name": f"f{i}", "cpu": f"{cpu}m", **common} for i, cpu in enumerate(sizes)]
        document = {
            "apiVersion": "chainfit.io/v1alpha1",
            "kind": "ServiceChain",
            "metadata": {"name": name},
            "spec": {"bandwidth": f"{MBPS}Mbps", "functions": functions},
        }
        outcome = executor.apply(cluster.adapter(), [parse_chain(document)])
        assert not outcome.failures, outcome.failures

    return submit


def traffic_between_racks(nodes_by_function):
    """A Service spreads traffic evenly, so every instance feeds every next one equally."""
    stages = [nodes_by_function[name] for name in sorted(nodes_by_function)]
    return sum(
        MBPS * statistics.mean(rack_of(a) != rack_of(b) for a in senders for b in receivers)
        for senders, receivers in itertools.pairwise(stages)
    )


def score(cluster, chains):
    whole = half = admitted = held = traffic = instances = functions = 0
    for name, sizes in chains.items():
        bound = [pod for pod in pods_of(cluster, name) if pod["spec"].get("nodeName")]
        nodes = defaultdict(list)
        for pod in bound:
            nodes[labels_of(pod)[FUNCTION]].append(pod["spec"]["nodeName"])
        cpu = sum(pod_requests(pod["spec"])["cpu"] for pod in bound)
        if len(nodes) == len(sizes) and cpu >= sum(sizes):
            whole, admitted = whole + 1, admitted + sum(sizes)
            instances, functions = instances + len(bound), functions + len(sizes)
            traffic += traffic_between_racks(nodes)
        elif bound:
            half, held = half + 1, held + cpu
    return {
        "offered": len(chains),
        "whole": whole,
        "half placed": half,
        "CPU in whole": admitted / 1000,
        "CPU in half": held / 1000,
        "pods a function": instances / functions,
        "Mbps between racks a chain": traffic / whole,
    }


def run(cluster, submit, seed, demand):
    used, chains = workload(seed, demand)
    cluster.reset()
    for i, cpu in enumerate(used):
        name = f"node-{i}"
        cluster.add_node(name, f"{NODE_CPU}m", rack=f"rack-{rack_of(name)}", used=f"{cpu}m")
    for name, sizes in chains.items():
        submit(cluster, name, sizes)
    return score(cluster, chains)


LABS = {
    "": {
        "kube-scheduler, default": as_plain_deployments,
        "kube-scheduler, preferred pod affinity by zone": as_deployments_that_prefer_one_zone,
        "chainfit, no splitting": through_chainfit(1),
        "chainfit, up to 4 instances": through_chainfit(4),
    },
    "NodeResourcesMostAllocated": {"kube-scheduler, MostAllocated": as_plain_deployments},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--demand", type=float, default=1.0, help="over the free CPU")
    options = parser.parse_args()
    for policy, contenders in LABS.items():
        with (
            tempfile.TemporaryDirectory() as folder,
            running_cluster(Path(folder), LAB_SCHEDULER_POLICY=policy) as cluster,
        ):
            for name, submit in contenders.items():
                runs = [run(cluster, submit, seed, options.demand) for seed in range(options.seeds)]
                means = (f"{key} {statistics.mean(r[key] for r in runs):.2f}" for key in runs[0])
                by_seed = [figures["whole"] for figures in runs]
                print(f"{name}: {', '.join(means)}; whole by seed {by_seed}", flush=True)


if __name__ == "__main__":
    main()
