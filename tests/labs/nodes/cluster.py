"""A running nodes lab, and what tests do to it as its administrator."""

import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import yaml

from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, NODE, POD, SERVICE_CHAIN
from chainfit_adapters.kubernetes.controller.lease import HOME, LEASE
from chainfit_adapters.transfer import ApiError
from tests.builders import ROOT
from tests.labs.kubernetes.cluster import ACCOUNT, NAMESPACE, Cluster
from tests.labs.nodes.building import IN_CI, built_image, image_with_source
from tests.labs.nodes.images import TOOLS, run, stock_images
from tests.labs.nodes.network import network_of
from tests.labs.waiting import eventually

LAB = Path(__file__).with_name("lab.sh")
NODES = ("node-1", "node-2", "node-3")
PATIENCE = 300
"""Seconds to wait for pods, which start slowly on a busy machine."""

_SHAPE = {"LAB_CPUS": "4", "LAB_ZONES": "rack-a rack-b", "LAB_QPS": "200"}


def why_it_cannot_run():
    if os.geteuid():
        return "it needs root"
    if not Path("/sys/fs/cgroup/memory").is_dir():
        return "it needs cgroup v1"
    programs = ("containerd", "buildah", "mmdebstrap", "micromamba")
    if missing := [program for program in programs if not shutil.which(program)]:
        return f"it needs {', '.join(missing)}; .ci/run lists Debian's packages"
    return None


@contextmanager
def running_nodes(folder, keep=False):
    """Uses the lab that runs in `folder`, or starts one there. `keep` leaves it running."""
    base = built_image()
    if subprocess.run([LAB, "running", folder]).returncode:
        archives = [image.archive for image in (*stock_images(), base)]
        run(LAB, "down", folder)
        run(LAB, "up", folder, len(NODES), *archives, env=os.environ | _SHAPE)
        _record_of(base, folder).touch()
    try:
        yield NodesLab(folder, base)
    finally:
        if not keep:
            run(LAB, "down", folder)


def _record_of(image, folder):
    """A file that exists once the nodes have the image, and goes with their disks."""
    return folder / "node-1/disk" / f"has-{image.archive.name}"


class NodesLab(Cluster):
    """All its methods but `network` must be called inside the lab's network."""

    def __init__(self, folder, base):
        super().__init__(folder)
        self._base = base

    def network(self):
        """A context in which this thread reaches the API server, Services, pods and nodes."""
        return network_of((self.folder / "control/pid").read_text().split()[0])

    def on(self, node, *command, stdin=None):
        """Runs one of the machine's programs on a node, or on "control", and returns its output."""
        given = None if stdin is None else stdin.encode()
        return run(LAB, "exec", self.folder, node, *command, input=given).decode()

    def power_off(self, node):
        run(LAB, "stop", self.folder, node)

    def power_on(self, node):
        """Returns when the node is Ready."""
        run(LAB, "start", self.folder, node)

    def load_image(self, image):
        """Onto every node. Returns its tag."""
        loaded = _record_of(image, self.folder)
        if not loaded.exists():
            run(LAB, "image", self.folder, image.archive)
            loaded.touch()
        return image.tag

    def chainfit_image(self, source=ROOT):
        """Loads the image with the code of that checkout, and returns its tag."""
        if IN_CI and source == ROOT:
            return self.load_image(self._base)
        self.load_image(self._base)
        return self.load_image(image_with_source(self._base, source))

    def install(self, *components, settings=None, replicas=2, source=ROOT):
        """Applies an overlay of deploy/base as docs/install.md says, and waits for its pods.

        `components` are names under deploy/components, and `source` is the checkout to take all
        from. It stays installed for later tests, and the same again restarts nothing.
        """
        overlay = self.write_overlay(components, settings, replicas, source)
        self._kubectl_at_home("apply", "-k", overlay)
        self._kubectl_at_home(
            "wait", "--for=condition=Established", "crd/servicechains.chainfit.io"
        )
        self.await_rollout()

    def write_overlay(self, components=(), settings=None, replicas=2, source=ROOT):
        overlay = self.folder / "overlay"
        overlay.mkdir(exist_ok=True)
        deploy = os.path.relpath(source / "deploy", overlay)
        tag = self.chainfit_image(source).partition(":")[2]
        kustomization = {
            "resources": [f"{deploy}/base"],
            "components": [f"{deploy}/components/{name}" for name in components],
            "images": [{"name": "chainfit", "newTag": tag}],
            "replicas": [{"name": "chainfit", "count": replicas}],
        }
        if settings:
            document = {"apiVersion": "chainfit.io/v1alpha1", "kind": "Settings", "spec": settings}
            (overlay / "settings.yaml").write_text(yaml.safe_dump(document))
            generator = {"name": "chainfit-settings", "namespace": HOME, "behavior": "replace"}
            kustomization["configMapGenerator"] = [generator | {"files": ["settings.yaml"]}]
        (overlay / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))
        return overlay

    def await_rollout(self):
        """Until the controller's and the agent's pods are all new and ready."""
        for name in self._kubectl_at_home("get", "deployments,daemonsets", "-o", "name").split():
            self._kubectl_at_home("rollout", "status", name, f"--timeout={PATIENCE}s")
        eventually(self._no_pod_is_stopping, PATIENCE, pause=0.5)

    def _no_pod_is_stopping(self):
        return not any("deletionTimestamp" in p["metadata"] for p in self.api.items(POD, HOME))

    def stop_controller(self):
        """For tests of the command line alone. `install` starts it again."""
        if self.api.get(DEPLOYMENT, HOME, "chainfit"):
            self._kubectl_at_home("scale", "deployment/chainfit", "--replicas=0")
            self.await_rollout()

    def _kubectl_at_home(self, *arguments):
        return self.kubectl("-n", HOME, *arguments)

    def controller_logs(self):
        selector = "app.kubernetes.io/name=chainfit"
        return self._kubectl_at_home("logs", "-l", selector, "--tail=60", "--prefix")

    def leader(self):
        """The controller's pod that holds the lease."""

        def holder():
            lease = self.api.get(LEASE, HOME, "chainfit") or {"spec": {}}
            identity = lease["spec"].get("holderIdentity") or ""
            pods = self.api.items(POD, HOME)
            return next((pod for pod in pods if identity.startswith(pod["metadata"]["name"])), None)

        return eventually(holder, pause=0.5)

    def containerd(self, node, *arguments):
        return self.on(node, "ctr", "--namespace=k8s.io", *arguments)

    def apply(self, *documents):
        self.kubectl("apply", "-f", "-", stdin=yaml.safe_dump_all(documents))

    def start_pod(self, name, node, labels=(), image=TOOLS, **container):
        """Returns the pod when it is ready. By default it idles, for `kubectl exec`."""
        spec = {
            "nodeName": node,
            "terminationGracePeriodSeconds": 1,
            "containers": [{"name": "main", "image": image, **container}],
        }
        self.create(POD, {"metadata": {"name": name, "labels": dict(labels)}, "spec": spec})
        self.kubectl("wait", "--for=condition=Ready", f"pod/{name}", f"--timeout={PATIENCE}s")
        return self.api.get(POD, self.namespace, name)

    def address_of(self, service):
        return json.loads(self.kubectl("get", "service", service, "-o=json"))["spec"]["clusterIP"]

    def add_namespace(self):
        created = self.create(NAMESPACE, {"metadata": {"generateName": "test-"}}, namespace="")
        name = created["metadata"]["name"]
        eventually(lambda: self.api.get(ACCOUNT, name, "default"), pause=0.2)
        return name

    def reset(self):
        """Three running, open nodes without workloads, and a new namespace for what comes next."""
        for namespace in list(self.api.items(NAMESPACE)):
            name = namespace["metadata"]["name"]
            if name.startswith("test-") and namespace["status"]["phase"] == "Active":
                self.api.call("DELETE", NAMESPACE.path(name=name))
                eventually(lambda name=name: self._emptied(name), pause=0.3)
        for name in NODES:
            if subprocess.run([LAB, "running", self.folder, name]).returncode:
                self.power_on(name)
            self._reopen(self.api.get(NODE, "", name))
        self.namespace = self.add_namespace()

    def _emptied(self, namespace):
        try:
            self.api.call("DELETE", SERVICE_CHAIN.path(namespace))
            for chain in list(self.api.items(SERVICE_CHAIN, namespace)):
                self.api.merge(chain, {"metadata": {"finalizers": None}})
        except ApiError as error:
            assert error.status == 404, error
        return super()._emptied(namespace)

    def _reopen(self, node):
        def added(field):
            keys = node["metadata"].get(field, {})
            return {key: None for key in keys if "kubernetes.io/" not in key}

        metadata = {"labels": added("labels"), "annotations": added("annotations")}
        spec = {"unschedulable": None, "taints": None}
        self.patch_node(node["metadata"]["name"], {"metadata": metadata, "spec": spec})
