"""`chainfit agent`: keeps this node programmed for the cluster's transparent chains."""

import logging
import signal
import socket
import threading
import time
from contextlib import closing
from http import HTTPStatus
from ipaddress import IPv4Address
from pathlib import Path

from prometheus_client import CollectorRegistry
from pyroute2 import IPRoute

from chainfit.adapter import AgentOptions
from chainfit.errors import InputError, PlatformError
from chainfit.metrics_server import serving
from chainfit_adapters.agent.cluster import ThisNode, Watcher
from chainfit_adapters.agent.draining import Drainer
from chainfit_adapters.agent.kernel.namespaces import Host
from chainfit_adapters.agent.metrics import AgentMetrics, contested_pods
from chainfit_adapters.agent.node import Node
from chainfit_adapters.agent.ruleset import Network
from chainfit_adapters.agent.switch import KERNEL_ERRORS, NodeSettings
from chainfit_adapters.kubernetes.client.api import Api, Kind
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import is_terminating
from chainfit_adapters.kubernetes.steering.counting import AGENT
from chainfit_adapters.transfer import ApiError

_FOLDER = Path("/run/chainfit")
_DAEMON_SET = Kind("DaemonSet", "apps/v1", "daemonsets")
_REQUEST_SECONDS = 30
_TUNNEL_AND_TCP_HEADERS = 50 + 40
_RECHECK_SECONDS = 60
_RETRY_SECONDS = 1
_SANDBOX_POLL_SECONDS = 0.1
_SANDBOX_USUAL_SECONDS = 10
"""A pod's sandbox is looked for often for this long after a change, and then only now and then."""
_DRAIN_CHECK_SECONDS = 0.5
_STUCK_SECONDS = 600

log = logging.getLogger("chainfit.agent")


def run(options: AgentOptions) -> None:
    """Until SIGTERM. What it has programmed stays, unless its DaemonSet has been deleted."""
    host = Host()
    network = Network(options.dns_servers or _own_dns_servers(), _largest_segment(options))
    settings = NodeSettings(options.node_address, options.tunnel_port, network, _FOLDER)
    try:
        node = Node(host, settings)
    except OSError as error:
        raise PlatformError(f"{error}; run the agent as deploy/components/agent does") from None
    if options.remove:
        node.remove_everything()
        return
    with closing(Connection(options.kubeconfig, None)) as connection:
        api = Api(connection, _REQUEST_SECONDS)
        _Agent(node, api, options).serve()
        if _is_uninstalled(Api(connection, 5)):
            log.info("the DaemonSet is gone, so all steering is removed from this node")
            node.remove_everything()


def _own_dns_servers() -> tuple[str, ...]:
    """The DaemonSet's DNS policy puts the cluster's servers there."""
    lines = (line.split() for line in Path("/etc/resolv.conf").read_text().splitlines())
    servers = (words[1] for words in lines if len(words) > 1 and words[0] == "nameserver")
    return tuple(server for server in servers if ":" not in server)


def _largest_segment(options: AgentOptions) -> int:
    try:
        address = str(IPv4Address(options.node_address))
    except ValueError:
        raise InputError(
            f"--node-address: {options.node_address!r} is not IPv4, which the tunnel needs"
        ) from None
    with IPRoute() as netlink:
        for found in netlink.get_addr(socket.AF_INET):
            if address in (found.get("local"), found.get("address")):
                (link,) = netlink.get_links(found["index"])
                return int(link.get("mtu")) - _TUNNEL_AND_TCP_HEADERS
    raise InputError(f"--node-address: no interface has {address}; the agent needs hostNetwork")


def _is_uninstalled(api: Api) -> bool:
    """Its role may have been deleted a moment before the DaemonSet. Any doubt keeps the rules."""
    try:
        daemon_set = api.get(_DAEMON_SET, api.connection.namespace, AGENT)
    except PlatformError as error:
        log.warning("cannot read the DaemonSet: %s", error)
        return isinstance(error, ApiError) and error.status == HTTPStatus.FORBIDDEN
    return daemon_set is None or is_terminating(daemon_set)


class _Agent:
    def __init__(self, node: Node, api: Api, options: AgentOptions) -> None:
        self._node = node
        self._options = options
        self._drainer = Drainer(node)
        self._changed = threading.Event()
        self._stopping = threading.Event()
        here = ThisNode(options.node_name, options.node_address)
        self._watcher = Watcher(api, here, self._changed.set)
        self._fault: str | None = "the cluster has not been read yet"
        self._changed_at = time.monotonic()
        self._rechecked_at = time.monotonic()
        self._cycled_at = time.monotonic()
        self._contested: set[str] = set()

    def serve(self) -> None:
        metrics = CollectorRegistry()
        metrics.register(AgentMetrics(self._node, self._drainer, self._options.node_address))
        probes = {"/healthz": self._stuck, "/readyz": lambda: self._fault}
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: self._stopping.set())
        threads = [threading.Thread(target=work) for work in (self._program, self._drain)]
        with serving(self._options.listen, metrics, probes):
            for thread in threads:
                thread.start()
            while not self._stopping.is_set() and all(t.is_alive() for t in threads):
                time.sleep(0.2)
            failed = not self._stopping.is_set()
            self._stopping.set()
            self._changed.set()
            for thread in threads:
                thread.join()
        self._node.hold_all()
        self._watcher.close()
        self._drainer.close()
        if failed:
            raise PlatformError("the agent has failed; what it programmed stays in place")

    def _stuck(self) -> str | None:
        is_stuck = time.monotonic() > self._cycled_at + _STUCK_SECONDS
        return "the node has not been checked for too long" if is_stuck else None

    def _program(self) -> None:
        while not self._stopping.is_set():
            self._changed.clear()
            pause = self._cycle()
            self._cycled_at = time.monotonic()
            if self._changed.wait(pause):
                self._changed_at = time.monotonic()

    def _cycle(self) -> float:
        """Returns the seconds until the next one, should nothing change."""
        now = time.monotonic()
        recheck = now >= self._rechecked_at + _RECHECK_SECONDS
        try:
            chains, frozen = self._watcher.view()
            self._node.apply(chains, frozen, recheck)
        except KERNEL_ERRORS as error:
            if str(error) != self._fault:
                log.warning("the node stays as it is: %s", error)
            self._fault = str(error)
            return _RETRY_SECONDS
        self._fault = None
        if recheck:
            self._rechecked_at = now
        contested = set(map(str, contested_pods(chains, self._options.node_address)))
        for key in sorted(contested - self._contested):
            log.warning("%s: conflict: another chain selects the same traffic of a pod", key)
        self._contested = contested
        if self._node.awaits_pods and now < self._changed_at + _SANDBOX_USUAL_SECONDS:
            return _SANDBOX_POLL_SECONDS
        # A pod that gets a new sandbox shows no event until its containers have started.
        return _RETRY_SECONDS

    def _drain(self) -> None:
        while not self._stopping.wait(_DRAIN_CHECK_SECONDS):
            self._drainer.check()
