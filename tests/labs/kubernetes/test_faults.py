"""A hundred chains come, change and go while everything around the controller fails."""

import os
import random
import time
from collections import Counter

import pytest

from chainfit import parse_chain
from chainfit_adapters.kubernetes.client.api import MADE, POD, SERVICE_CHAIN
from chainfit_adapters.kubernetes.objects import INSTANCE, identity, labels_of, timestamp
from chainfit_adapters.kubernetes.rendering.manifests import chain_objects
from chainfit_adapters.kubernetes.requests import pod_requests
from tests.builders import chain_document, function
from tests.labs.kubernetes.installed import install, installed, statuses, through
from tests.labs.kubernetes.relay import relay_to
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

SEED = int(os.environ.get("CHAINFIT_FAULT_SEED", "1"))
NODES, CORES, CHAINS = 16, 8, 100


class Storm:
    def __init__(self, cluster, start, relay):
        self.cluster, self.start, self.relay = cluster, start, relay
        self.random, self.declared, self.failed_node = random.Random(SEED), {}, None
        self.replicas = [start(), start()]

    def document(self, name):
        sizes = [f"{self.random.randint(1, 9)}00m" for _ in range(self.random.randint(1, 2))]
        functions = [function(f"f{i}", cpu) for i, cpu in enumerate(sizes)]
        if self.random.random() < 0.08:
            functions.append(function("monitor", "50m", shared=True))
        return chain_document(name, *functions, namespace=self.cluster.namespace)

    def churn(self, names):
        api = self.cluster.api
        for name in self.random.sample(sorted(self.declared), min(len(self.declared), 4)):
            if self.random.random() < 0.5:
                api.delete(self.declared.pop(name))
            else:
                self.declared[name] = self.document(name)
                api.merge(self.declared[name], {"spec": self.declared[name]["spec"]})
        for name in names:
            self.declared[name] = self.document(name)
            self.cluster.create(SERVICE_CHAIN, self.declared[name])

    def leader(self):
        return eventually(lambda: next((r for r in self.replicas if r.metric("leader")), None))

    def replace(self, replica):
        self.replicas = [other for other in self.replicas if other is not replica] + [self.start()]

    def kill_leader(self, leader):
        leader.kill()
        self.replace(leader)

    def hand_over(self, leader):
        leader.process.terminate()
        assert leader.process.wait(60) == 0
        self.replace(leader)

    def restart_api_server(self, _):
        self.cluster.restart_api_server()

    def silence(self, _):
        self.relay.silence()

    def fail_node(self, _):
        self.failed_node = Counter(eventually(self.cluster.running).values()).most_common(1)[0][0]
        report = {"type": "Ready", "status": "False", "lastTransitionTime": timestamp(time.time())}
        self.cluster.kubelet.stalled.add(self.failed_node)
        self.cluster.patch_node(self.failed_node, {"status": {"conditions": [report]}})

    def rage(self):
        faults = [self.kill_leader] * 4
        faults += [self.hand_over, self.restart_api_server, self.silence, self.fail_node]
        self.random.shuffle(faults)
        for turn, fault in enumerate(faults):
            leader = self.leader()
            begun = len(leader.said("starting"))
            self.churn(f"c{i}" for i in range(turn, CHAINS, len(faults)))
            eventually(
                lambda r=leader, n=begun: len(r.said("starting")) > n or not r.metric("leader")
            )
            time.sleep(self.random.uniform(0, 0.5))  # the moment of the fault, in mid-change
            fault(leader)

    def is_over(self):
        phases = {name: status["phase"] for name, status in statuses(self.cluster).items()}
        pods = self.cluster.ours(POD).values()
        return (
            phases == dict.fromkeys(self.declared, "Running")
            and len(pods) == len(self.cluster.running())
            and all(pod["spec"].get("nodeName") != self.failed_node for pod in pods)
        )


def test_no_chain_ends_half_placed_doubled_or_orphaned_and_no_host_overfull(cluster, tmp_path):
    for i in range(NODES):
        cluster.add_node(f"n{i}", cpu=CORES, rack=f"r{i % 2}")
    with relay_to(cluster) as relay:
        kubeconfig = through(install(cluster), relay.port, tmp_path)
        with installed(cluster, tmp_path, kubeconfig) as start:
            storm = Storm(cluster, start, relay)
            storm.rage()
            eventually(lambda: time.sleep(1) or storm.is_over(), seconds=600)
            check_the_end(cluster, storm.declared)


def check_the_end(cluster, declared):
    snapshot, pods = cluster.adapter().observe(), cluster.ours(POD).values()
    assert snapshot.warnings == ()
    assert {p.key.name: p.chain.spec for p in snapshot.chains} == {
        name: parse_chain(document).spec for name, document in declared.items()
    }
    wanted = {identity(item) for p in snapshot.chains for item in chain_objects(p, {}).all()}
    assert {(kind, name) for kind in MADE for name in cluster.ours(MADE[kind])} == wanted
    found = sorted((labels_of(pod)[INSTANCE], pod["spec"]["nodeName"]) for pod in pods)
    assert found == sorted((i.name, i.host) for _, i in snapshot.instances())
    told = {(p["name"], p["host"]) for s in statuses(cluster).values() for p in s["placements"]}
    assert told == set(found)
    used = Counter()
    for pod in pods:
        used[pod["spec"]["nodeName"]] += pod_requests(pod["spec"])["cpu"]
    assert max(used.values()) <= CORES * 1000
