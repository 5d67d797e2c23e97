"""Instances follow real traffic, which a real Prometheus measures, and no connection breaks."""

import http.client
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import pytest
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily

from tests.controller.process import controllers, write
from tests.labs.nodes.chains import SETTINGS, await_settled, deploy, example, status_of
from tests.labs.nodes.cluster import PATIENCE
from tests.labs.nodes.network import machine_network
from tests.labs.nodes.traffic import lossless
from tests.labs.prometheus.server import prometheus, promtool
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.nodes]

RATE = 5
"""Requests a second. The query counts each as a megabit, so that little traffic is needed."""
QUERY = "sum(rate(client_requests_total[8s])) * 1e6"


class ClientMetrics:
    """Counts the requests that have really been answered, as a gateway before the chain would."""

    def __init__(self):
        self.streams = []

    def collect(self):
        answered = sum(len(stream.requests) for stream in self.streams)
        yield CounterMetricFamily("client_requests", "Requests through the chain.", answered)


@contextmanager
def exporting(metrics):
    registry = CollectorRegistry()
    registry.register(metrics)
    server, _ = start_http_server(0, "127.0.0.1", registry)
    try:
        yield f"127.0.0.1:{server.server_port}"
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def one_long_connection(address):
    """It carries a request each second, and fails the test if it ever breaks."""
    connection = http.client.HTTPConnection(address, 8080, timeout=60)
    connection.connect()
    connection.auto_open = False
    stop = threading.Event()

    def ask():
        connection.request("GET", "/")
        assert connection.getresponse().read()

    def keep_asking():
        for _ in range(3 * PATIENCE):
            ask()
            if stop.wait(1):
                return

    with closing(connection), ThreadPoolExecutor(1) as pool:
        asking = pool.submit(keep_asking)
        try:
            yield
        finally:
            stop.set()
        asking.result()
        ask()


def scaling_relay():
    """One instance of each function carries the usual traffic, and two carry three times that."""
    chain = example("tcp-relay")
    autoscale = {"min": "10Mbps", "max": "20Mbps", "headroom": 0.25, "query": QUERY}
    chain["spec"] |= {"bandwidth": "10Mbps", "autoscale": autoscale}
    del chain["spec"]["functions"][1]
    for function in chain["spec"]["functions"]:
        function |= {"minInstances": 1, "maxInstances": 2}
    return chain


@contextmanager
def controller_asking(url, nodes, folder):
    """It runs beside Prometheus, which pods cannot reach. The installed one is stopped."""
    nodes.install(settings=SETTINGS)
    nodes.stop_controller()
    autoscale = {"interval": "2s", "downAfter": "10s"}
    settings = {"load": {"prometheus": {"url": url}}, "controller": {"autoscale": autoscale}}
    config = write(folder / "settings.json", settings)
    source = ["--kubernetes", "--kubeconfig", nodes.kubeconfig, "--config", config]
    with controllers(folder, *source) as start:
        controller = start()
        yield
        controller.process.terminate()
        assert controller.process.wait(PATIENCE) == 0


def recent_servers(stream):
    return {request.answer.partition(" ")[0] for request in stream.requests[-30:]}


def test_traffic_triples_and_falls_back(nodes, tmp_path):
    with machine_network():
        promtool()
    metrics = ClientMetrics()
    with ExitStack() as stack:
        url = stack.enter_context(prometheus(tmp_path, [stack.enter_context(exporting(metrics))]))
        stack.enter_context(controller_asking(url, nodes, tmp_path))
        address = deploy(nodes, scaling_relay())
        first_pods = nodes.pod_ids()
        assert len(first_pods) == 2
        usual = stack.enter_context(lossless(address, rate=RATE))
        # It is opened before any traffic is counted, and so runs through the instances that stay.
        stack.enter_context(one_long_connection(address))
        metrics.streams.append(usual)
        usual.await_successes()
        assert nodes.pod_ids() == first_pods

        with lossless(address, rate=2 * RATE) as more:
            metrics.streams.append(more)
            eventually(lambda: len(nodes.ready_pods()) == 4, PATIENCE, pause=0.5)
            eventually(lambda: len(recent_servers(more)) == 2, PATIENCE, pause=0.5)
            assert first_pods.items() <= nodes.pod_ids().items()

        eventually(lambda: nodes.pod_ids() == first_pods, PATIENCE, pause=0.5)
        await_settled(nodes)
        assert status_of(nodes, "tcp-relay")["observedGeneration"] == 1
