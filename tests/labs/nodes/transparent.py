"""Transparent chains on real nodes, and traffic that is sent from within their client pods."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from chainfit_adapters.agent.kernel.namespaces import Host, Namespace
from chainfit_adapters.kubernetes.client.api import POD
from tests.labs.agent.flows import Connection, echo_server, seen_as
from tests.labs.agent.rig import Place
from tests.labs.nodes.chains import SETTINGS, await_settled, example
from tests.labs.nodes.images import TOOLS, debian_image
from tests.labs.waiting import eventually

ALLOWED = 8080
BLOCKED = 7002
SERVER = "10.77.0.1"
"""The control plane's address. A server there is out of the way of drains."""

_LONGEST_SECONDS = 1200


def functions_image():
    """Stands in for what examples/images/functions.Containerfile builds."""
    return debian_image("debian-functions:12", ["nftables", "suricata"], backports=True)


def firewall_chain(instances=2, **options):
    """The example's firewall alone. It drops every packet of a flow whose SYN it has not seen."""
    chain = example("transparent")
    chain["spec"]["kubernetes"] |= options
    firewall = chain["spec"]["functions"][0]
    chain["spec"]["functions"] = [firewall]
    firewall["image"] = TOOLS
    del firewall["spread"]
    return scaled(chain, instances)


def scaled(chain, instances):
    size = {"minInstances": instances, "maxInstances": instances, "cpu": f"{200 * instances}m"}
    chain["spec"]["functions"][0] |= size
    return chain


def with_tap(chain):
    """Adds a function `monitor` that only idles, for a test to listen in its pod."""
    firewall = chain["spec"]["functions"][0]
    idle = {
        "command": firewall["kubernetes"]["command"],
        "env": [{"name": "RULES", "value": "list tables"}],
    }
    tap = {"name": "monitor", "mode": "tap", "image": TOOLS, "cpu": "50m", "kubernetes": idle}
    chain["spec"]["functions"].append(tap | {"maxInstances": 1})
    return chain


def install(nodes):
    nodes.install("agent", settings=SETTINGS)


def deploy(nodes, chain):
    nodes.apply(chain)
    await_settled(nodes, chain["metadata"]["name"])


def place_of(pod):
    uid = pod["metadata"]["uid"]
    return Place(pod["metadata"]["name"], Host().pod_namespaces({uid})[uid], pod["status"]["podIP"])


def start_client(nodes, node="node-1", name="shop"):
    return place_of(nodes.start_pod(name, node, {"app": "shop"}))


def await_steering(client):
    """The agent takes the client a moment after the chain is ready."""
    eventually(lambda: "alias steered" in client.run("ip", "link"), pause=0.2)
    eventually(lambda: seen_as(client, SERVER, ALLOWED, seconds=2))


def pods_of(nodes, function):
    pods = nodes.api.items(POD, nodes.namespace, labelSelector=f"chainfit.io/function={function}")
    return list(pods)


@contextmanager
def server():
    with echo_server(Place("control", Namespace.at("/proc/thread-self/ns/net")), ALLOWED, BLOCKED):
        yield


class Flows(ExitStack):
    """Long connections that each speak twice a second, and ten short ones a second."""

    def __init__(self, client, count=100, patience=60):
        super().__init__()
        self._client = client
        self._patience = patience
        self._stopping = threading.Event()
        self._deadline = time.monotonic() + _LONGEST_SECONDS
        self.long = [Connection(client, SERVER, ALLOWED) for _ in range(count)]
        self.broken = set()
        self.short = []
        """Whether each was answered."""
        self.rounds = 0
        self.longest_wait = 0
        for connection in self.long:
            self.callback(connection.close)
        threads = self.enter_context(ThreadPoolExecutor(2))
        self._work = [threads.submit(self._speak), threads.submit(self._connect)]
        self.callback(self._stopping.set)

    def _ticks(self, seconds):
        while not self._stopping.wait(seconds) and time.monotonic() < self._deadline:
            yield

    def _speak(self):
        for _ in self._ticks(0.5):
            for connection in set(self.long) - self.broken:
                began = time.monotonic()
                # After the first loss the verdict stands, so the rest need not take long.
                if not connection.echoes(seconds=0.2 if self.broken else self._patience):
                    self.broken.add(connection)
                self.longest_wait = max(self.longest_wait, time.monotonic() - began)
            self.rounds += 1

    def _connect(self):
        for _ in self._ticks(0.1):
            try:
                self.short.append(bool(seen_as(self._client, SERVER, ALLOWED, self._patience)))
            except OSError:
                self.short.append(False)

    def await_round(self):
        """Until every connection has been tried from now on."""
        rounds, short = self.rounds, len(self.short)
        eventually(lambda: self.rounds >= rounds + 2 and len(self.short) >= short + 2, 300)

    def assert_none_failed(self, after):
        self.await_round()
        failed = (len(self.broken), self.short.count(False))
        assert failed == (0, 0), f"long and short connections that failed after {after}: {failed}"
