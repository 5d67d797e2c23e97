"""A running lab, and what tests do to it as its administrator."""

import itertools
import json
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

from chainfit.adapter import Source
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.adapter import connect
from chainfit_adapters.kubernetes.client.api import (
    BUDGET,
    CONFIG_MAP,
    DEPLOYMENT,
    MADE,
    NODE,
    POD,
    SERVICE,
    Api,
    Kind,
)
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import INSTANCE, OURS, holds, is_terminating, labels_of
from tests.labs.clients import client
from tests.labs.kubernetes.fake_kubelet import MERGE, FakeKubelet
from tests.labs.waiting import eventually

LAB = Path(__file__).with_name("lab.sh")
CHAINFIT = Path(sys.executable).with_name("chainfit")
RACK = "topology.kubernetes.io/zone"

NAMESPACE = Kind("Namespace", "v1", "namespaces")
ACCOUNT = Kind("ServiceAccount", "v1", "serviceaccounts")
REPLICA_SET = Kind("ReplicaSet", "apps/v1", "replicasets")


@contextmanager
def running_cluster(folder, kubelet=True, **variables):
    """`variables` are those in the header of lab.sh."""
    environment = {**os.environ, "LAB_QPS": "1000", **variables}
    subprocess.run([LAB, "up", folder], env=environment, check=True, timeout=3600)
    try:
        cluster = Cluster(folder)
        if kubelet:
            cluster.kubelet.start()
        yield cluster
        cluster.kubelet.stop()
    finally:
        subprocess.run([LAB, "down", folder], check=True, timeout=120)


class Cluster:
    def __init__(self, folder):
        self.folder, self.kubeconfig = folder, folder / "kubeconfig"
        self._kubectl = client("kubectl")
        self.api = Api(Connection(self.kubeconfig, None), timeout=120)
        self.kubelet = FakeKubelet(self.kubeconfig)
        self.namespace = "default"
        self._namespaces, self._serial = [], itertools.count()

    def create(self, kind, body, namespace=None):
        body = {"apiVersion": kind.api_version, "kind": kind.name, **body}
        where = self.namespace if namespace is None else namespace
        return self.api.call("POST", kind.path(where), body=body)

    def add_namespace(self):
        name = f"test-{next(self._serial)}"
        self.create(NAMESPACE, {"metadata": {"name": name}}, namespace="")
        eventually(lambda: self.api.get(ACCOUNT, name, "default"))  # pods are refused before
        self._namespaces.append(name)
        return name

    def add_node(self, name, cpu=4, rack=None, labels=(), taints=(), used=None, **resources):
        """`used` is the CPU of a pod that is not chainfit's."""
        offered = {"cpu": cpu, "memory": "64Gi", "pods": 110, **resources}
        offered = {resource: str(amount) for resource, amount in offered.items()}
        # The hostname label differs from the node's name, as it does on many clouds.
        labels = {"kubernetes.io/hostname": f"vm-{name}", **dict(labels)}
        metadata = {"name": name, "labels": labels | ({RACK: rack} if rack else {})}
        ready = [{"type": "Ready", "status": "True"}]
        status = {"capacity": offered, "allocatable": offered, "conditions": ready}
        self.create(NODE, {"metadata": metadata, "status": status}, namespace="")
        # Admission taints every new node as not ready, whatever its status says.
        self.patch_node(name, {"spec": {"taints": list(taints)}})
        if used:
            self.add_foreign_pod(name, cpu=used)

    def patch_node(self, name, patch):
        path = NODE.path(name=name) + ("/status" if "status" in patch else "")
        self.api.call("PATCH", path, None, patch, MERGE)

    def fail_node(self, name):
        """Long enough ago for it to count as down."""
        lost = {"type": "Ready", "status": "Unknown", "lastTransitionTime": "2020-01-01T00:00:00Z"}
        self.kubelet.stalled.add(name)
        self.patch_node(name, {"status": {"conditions": [lost]}})

    def add_foreign_pod(self, node, **requests):
        resources = {"requests": {resource: str(amount) for resource, amount in requests.items()}}
        container = {"name": "main", "image": "example.com/other:1", "resources": resources}
        spec = {"nodeName": node, "containers": [container]}
        return self.create(POD, {"metadata": {"name": f"other-{next(self._serial)}"}, "spec": spec})

    def reset(self):
        """No nodes and no workloads, and a new namespace for what comes next."""
        self.kubelet.stalled.clear()
        self.kubelet.refusing.clear()
        self.kubelet.gives_addresses = False
        self.kubelet.listeners.clear()
        for name in ("default", *self._namespaces):
            eventually(partial(self._emptied, name))
        self._namespaces.clear()
        self.api.call("DELETE", NODE.path())
        self.namespace = self.add_namespace()

    def _emptied(self, namespace):
        for kind in (DEPLOYMENT, REPLICA_SET, self.budget_kind):
            self.api.call("DELETE", kind.path(namespace))
        self.api.call("DELETE", POD.path(namespace), body={"gracePeriodSeconds": 0})
        for kind in (SERVICE, CONFIG_MAP):
            for item in list(self.api.items(kind, namespace, labelSelector=OURS)):
                self.api.delete(item)
        return not any(list(self.api.items(kind, namespace)) for kind in (REPLICA_SET, POD))

    @cached_property
    def budget_kind(self):
        """PodDisruptionBudget, in the version that this release of Kubernetes prefers."""
        preferred = self.api.call("GET", "/apis/policy")["preferredVersion"]
        return BUDGET._replace(api_version=preferred["groupVersion"])

    def restart_api_server(self):
        subprocess.run([LAB, "restart", self.folder], check=True, timeout=300)

    def ours(self, kind):
        """By name, in the current namespace."""
        found = self.api.items(kind, self.namespace, labelSelector=OURS)
        return {item["metadata"]["name"]: item for item in found}

    def versions(self):
        """Equal before and after a step that wrote none of chainfit's objects."""
        return {
            (kind, name): item["metadata"].get("generation") or item["metadata"]["resourceVersion"]
            for kind in MADE
            for name, item in self.ours(MADE[kind]).items()
        }

    def ready_pods(self):
        pods = self.ours(POD).values()
        return {
            labels_of(pod)[INSTANCE]: pod
            for pod in pods
            if holds(pod, "Ready") and not is_terminating(pod)
        }

    def running(self):
        """The node of each instance that has a ready pod."""
        return {name: pod["spec"]["nodeName"] for name, pod in self.ready_pods().items()}

    def pod_ids(self):
        return {name: pod["metadata"]["uid"] for name, pod in self.ready_pods().items()}

    def reached_through(self, service):
        """The instances that it selects. Pods get no address here, so there are no Endpoints."""
        selector = self.ours(SERVICE)[service]["spec"]["selector"].items()
        return {
            name for name, pod in self.ready_pods().items() if selector <= labels_of(pod).items()
        }

    def adapter(self, settings=None):
        source = Source("kubernetes", self.namespace, kubeconfig=self.kubeconfig)
        return connect(source, settings or Settings())

    def kubeconfig_of(self, account):
        """A file with the rights of this ServiceAccount of the current namespace."""
        path = f"{ACCOUNT.path(self.namespace, account)}/token"
        token = self.api.call("POST", path, body={"spec": {}})["status"]["token"]
        config = json.loads(self.kubectl("config", "view", "--raw", "-o", "json"))
        config["users"][0]["user"] = {"token": token}
        file = self.folder / f"kubeconfig-{self.namespace}-{account}"
        file.write_text(json.dumps(config))
        return file

    def kubectl(self, *arguments, stdin=None):
        source = ["--kubeconfig", self.kubeconfig, "-n", self.namespace]
        result = subprocess.run(
            [self._kubectl, *source, "--cache-dir", self.folder / "kubectl", *arguments],
            input=stdin,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert result.returncode == 0, result.stderr
        return result.stdout

    def command(self, *arguments, kubeconfig=None):
        """The chainfit command line for this cluster."""
        source = ["--kubernetes", "--kubeconfig", kubeconfig or self.kubeconfig]
        return [CHAINFIT, *arguments, *source, "-n", self.namespace]

    def chainfit(self, *arguments, status=0, kubeconfig=None):
        return _run(self.command(*arguments, kubeconfig=kubeconfig), status)

    def offline(self, *arguments):
        return _run([CHAINFIT, *arguments, "-n", self.namespace], 0)


def _run(command, status):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == status, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


class Gaps:
    """Notes every instance that, having had a ready pod, is at some moment without one."""

    def __init__(self, cluster):
        self._cluster, self._gaps, self._seen = cluster, set(), set()
        self._catch_up()
        self._ready = {name: {uid} for name, uid in cluster.pod_ids().items()}
        cluster.kubelet.listeners.append(self._note)

    def _note(self, event, pod):
        if ready := self._ready.get(name := labels_of(pod).get(INSTANCE)):
            serving = event != "DELETED" and holds(pod, "Ready") and not is_terminating(pod)
            (ready.add if serving else ready.discard)(pod["metadata"]["uid"])
            if not ready:
                self._gaps.add(name)

    def _catch_up(self):
        """Events come in order, so once a new pod's is in, all earlier ones are."""
        listeners = self._cluster.kubelet.listeners
        listeners.append(note := lambda _, pod: self._seen.add(pod["metadata"]["uid"]))
        marker = self._cluster.add_foreign_pod("nowhere")
        eventually(lambda: marker["metadata"]["uid"] in self._seen)
        listeners.remove(note)

    def found(self):
        self._catch_up()
        return self._gaps
