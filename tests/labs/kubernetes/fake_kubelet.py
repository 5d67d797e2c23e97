"""Stands in for the kubelets of the lab's nodes. It runs no containers.

    python -m tests.labs.kubernetes.fake_kubelet DIR/kubeconfig

A bound pod becomes Running and Ready, and a terminating one is removed. A pod never turns Ready
if its image's name contains `never-ready`, nor while its node is stalled.
"""

import json
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import urllib3

from chainfit_adapters.kubernetes.client.api import POD, Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import condition, holds, is_terminating, timestamp
from chainfit_adapters.transfer import ApiError

MERGE = "application/strategic-merge-patch+json"
REJECTION = "Pod Resources cannot be allocated with Topology locality"


class FakeKubelet(threading.Thread):
    def __init__(self, kubeconfig):
        super().__init__(daemon=True)
        self.api = Api(Connection(kubeconfig, None), timeout=30)
        self.stalled = set()
        """Nodes on which no further pod turns Ready."""
        self.refusing = set()
        """Nodes that reject every new pod at admission."""
        self.gives_addresses = False
        """Whether pods get an address. Only those that have one are drained, which takes time."""
        self.listeners = []
        """Each is called with the type and the pod of every event, in the server's order."""
        self._stopping = threading.Event()

    def resume(self):
        self.stalled.clear()
        for pod in self.api.items(POD, fieldSelector="spec.nodeName!="):
            self._tend(pod)

    def stop(self):
        self._stopping.set()

    def run(self):
        while not self._stopping.is_set():
            try:
                self._watch()
            except (ApiError, urllib3.exceptions.HTTPError, json.JSONDecodeError):
                self._stopping.wait(0.2)  # the API server is restarting

    def _watch(self):
        connection = self.api.connection
        # A watch without a resourceVersion replays the existing pods first.
        url = f"{connection.server}{POD.path()}?watch=true&fieldSelector=spec.nodeName!%3D"
        events = connection.pool.request(
            "GET", url, headers=connection.headers(), preload_content=False, retries=False
        )
        for line in events:
            event = json.loads(line)
            if self._stopping.is_set() or event.get("type") not in ("ADDED", "MODIFIED", "DELETED"):
                events.close()
                raise ApiError("the watch has ended", None)
            for listener in tuple(self.listeners):
                listener(event["type"], event["object"])
            if event["type"] != "DELETED":
                self._tend(event["object"])

    def _tend(self, pod):
        metadata = pod["metadata"]
        path = POD.path(metadata["namespace"], metadata["name"])
        try:
            if is_terminating(pod):
                options = {"gracePeriodSeconds": 0, "preconditions": {"uid": metadata["uid"]}}
                self.api.call("DELETE", path, body=options)
            elif status := self._next_status(pod):
                patch = {"metadata": {"resourceVersion": metadata["resourceVersion"]}}
                self.api.call("PATCH", f"{path}/status", None, patch | {"status": status}, MERGE)
        except ApiError as error:
            if error.status not in (404, 409):  # a newer event follows these
                raise

    def _next_status(self, pod):
        if pod["status"]["phase"] in ("Succeeded", "Failed") or holds(pod, "Ready"):
            return None
        if pod["spec"]["nodeName"] in self.refusing:
            return {"phase": "Failed", "reason": "TopologyAffinityError", "message": REJECTION}
        broken = any("never-ready" in container["image"] for container in pod["spec"]["containers"])
        ready = str(not broken and pod["spec"]["nodeName"] not in self.stalled)
        if condition(pod, "Ready").get("status") == ready:
            return None
        report = {"status": ready, "lastTransitionTime": timestamp(time.time())}
        conditions = [{"type": kind, **report} for kind in ("ContainersReady", "Ready")]
        address = {"podIP": "192.0.2.1"} if self.gives_addresses else {}
        return {"phase": "Running", "conditions": conditions, **address}


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        FakeKubelet(Path(sys.argv[1])).run()
