"""Packets through unmodified functions, steered by the agent that deploy/components/agent runs."""

import json
import re
import time
import urllib.request
from contextlib import ExitStack, contextmanager

import pytest
import yaml

from chainfit.model.chain import ChainKey
from chainfit_adapters.kubernetes.client.api import POD
from chainfit_adapters.kubernetes.controller.lease import HOME
from chainfit_adapters.kubernetes.objects import is_terminating
from chainfit_adapters.kubernetes.steering.counting import AGENT, AgentCounters
from tests.builders import ROOT
from tests.labs.agent.flows import (
    PATIENCE,
    addresses_in,
    frames_of,
    is_blocked,
    seen_as,
    sniffer,
    udp_echo,
)
from tests.labs.agent.rig import STRICT_FIREWALL
from tests.labs.nodes.chains import await_settled, example
from tests.labs.nodes.cluster import NODES
from tests.labs.nodes.images import BUSYBOX, NGINX
from tests.labs.nodes.transparent import (
    ALLOWED,
    BLOCKED,
    SERVER,
    Flows,
    await_steering,
    deploy,
    firewall_chain,
    functions_image,
    install,
    place_of,
    pods_of,
    scaled,
    server,
    start_client,
    with_tap,
)
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


@pytest.fixture
def client(nodes):
    install(nodes)
    with server():
        yield start_client(nodes)


def fetch(client, address, path):
    with client.socket() as connection:
        connection.settimeout(PATIENCE)
        connection.connect((address, 8080))
        connection.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        return connection.makefile().read()


def hosts_of(nodes, function):
    return sorted(pod["spec"]["nodeName"] for pod in pods_of(nodes, function))


def test_the_example_filters_inspects_and_translates(nodes, client):
    nodes.load_image(functions_image())
    nodes.start_pod("web", "node-3", {"app": "web"}, image=NGINX)
    nodes.kubectl("expose", "pod/web", "--port=8080")
    assert seen_as(client, SERVER, BLOCKED) == client.address
    deploy(nodes, example("transparent"))
    await_steering(client)

    assert len(set(hosts_of(nodes, "firewall"))) == 2
    (nat,) = pods_of(nodes, "nat")
    assert {seen_as(client, SERVER, ALLOWED) for _ in range(20)} == {nat["status"]["podIP"]}
    assert is_blocked(client, SERVER, BLOCKED)
    lookup = (
        f"import socket; print(socket.gethostbyname('web.{nodes.namespace}.svc.cluster.local'))"
    )
    service = nodes.kubectl("exec", "shop", "--", "python3", "-c", lookup).strip()
    assert "200 OK" in fetch(client, service, "/attack")
    alert = eventually(lambda: alerts(nodes), pause=0.5)[0]
    assert f"{client.address}:" in alert
    assert f"-> {service}:8080" in alert

    counted = AgentCounters(nodes.api, HOME).count()[ChainKey(nodes.namespace, "egress")]
    assert list(counted) == ["node-1"] and counted["node-1"] > 0
    address = nat["status"]["hostIP"]
    with urllib.request.urlopen(f"http://{address}:9751/metrics") as answer:
        labels = 'chain="egress",direction="reply",function="nat"'
        assert f"chainfit_chain_bytes_total{{{labels}" in answer.read().decode()

    nodes.kubectl("delete", "servicechain", "egress")
    eventually(lambda: seen_as(client, SERVER, BLOCKED, seconds=1), pause=0.5)
    eventually(lambda: not leftovers(nodes, client), pause=1)


def alerts(nodes):
    log = nodes.kubectl("logs", "deployment/egress-suricata-0", "-c", "function")
    return [line for line in log.splitlines() if "Test signature" in line]


def leftovers(nodes, client):
    listing = "nft list tables; ls /run/chainfit/* 2>/dev/null; true"
    text = "".join(nodes.on(node, "sh", "-c", listing) for node in NODES)
    text += client.run("ip", "link") + client.run("tc", "qdisc")
    return [line for line in text.splitlines() if "chainfit" in line or "clsact" in line]


@contextmanager
def agents_away(nodes):
    def select_nodes(label):
        patch = {"spec": {"template": {"spec": {"nodeSelector": {"nowhere": label}}}}}
        nodes.kubectl("-n", HOME, "patch", "daemonset", AGENT, "-p", json.dumps(patch))

    select_nodes("at-all")
    try:
        eventually(lambda: not agent_pods(nodes), pause=0.5)
        yield
    finally:
        select_nodes(None)
    nodes.await_rollout()


def agent_pods(nodes):
    return list(nodes.api.items(POD, HOME, labelSelector=f"app.kubernetes.io/name={AGENT}"))


def start_waiting_client(nodes):
    """With the init container of the docs. It tries the blocked port the moment that it starts."""
    page = (ROOT / "docs/transparent-steering.md").read_text()
    spec = yaml.safe_load(re.search(r"^initContainers:.*?(?=```)", page, re.M | re.S)[0])
    script = f"nc -w 2 {SERVER} {BLOCKED} </dev/null 2>/dev/null || echo blocked; sleep 600"
    main = {"name": "main", "image": BUSYBOX, "command": ["sh", "-c", script]}
    spec |= {"nodeName": "node-1", "terminationGracePeriodSeconds": 0, "containers": [main]}
    nodes.create(POD, {"metadata": {"name": "late", "labels": {"app": "shop"}}, "spec": spec})
    eventually(
        lambda: nodes.api.get(POD, nodes.namespace, "late")["status"].get("podIP"), pause=0.5
    )


def first_words_of(nodes, name):
    nodes.kubectl("wait", "--for=condition=Ready", f"pod/{name}", "--timeout=300s")
    return nodes.kubectl("logs", name).split()


def test_connections_survive_every_routine_operation(nodes, client):
    chain = firewall_chain(2)
    firewall = chain["spec"]["functions"][0]
    firewall["hostSelector"] = {"kubernetes.io/hostname": ["node-2", "node-3"]}
    deploy(nodes, chain)
    await_steering(client)
    with Flows(client) as flows:
        deploy(nodes, scaled(chain, 3))
        flows.assert_none_failed("a scale-out")

        before = nodes.pod_ids()
        firewall["image"] = f"docker.io/{firewall['image']}"
        deploy(nodes, chain)
        assert not set(before.values()) & set(nodes.pod_ids().values())
        flows.assert_none_failed("an upgrade")

        deploy(nodes, scaled(chain, 1))
        flows.assert_none_failed("a scale-in")

        with agents_away(nodes):
            assert is_blocked(client, SERVER, BLOCKED)
            start_waiting_client(nodes)
            flows.assert_none_failed("the agents stopped")
        assert eventually(lambda: first_words_of(nodes, "late"), pause=0.5) == ["blocked"]
        flows.assert_none_failed("a restart of the agents")

        (drained,) = hosts_of(nodes, "firewall")
        nodes.kubectl("drain", drained, "--ignore-daemonsets", "--delete-emptydir-data")
        await_settled(nodes, "egress")
        assert drained not in hosts_of(nodes, "firewall")
        flows.assert_none_failed("kubectl drain")

        # Someone else's pod keeps the drained node in use, so it is the other that can be emptied.
        nodes.kubectl("uncordon", drained)
        nodes.stop_controller()
        nodes.start_pod("ballast", drained, resources={"requests": {"cpu": "1"}})
        nodes.chainfit("consolidate", "--apply")
        assert hosts_of(nodes, "firewall") == [drained]
        flows.assert_none_failed("a consolidation")
        print(f"{len(flows.short)} short connections; longest wait {flows.longest_wait:.1f} s")


def assert_fragments_and_errors_pass_and_are_tapped(nodes, client):
    (tap,) = pods_of(nodes, "monitor")
    with ExitStack() as stack:
        frames = sniffer(stack, place_of(tap))
        assert udp_echo(client, SERVER, bytes(4000), ALLOWED) == bytes(4000)
        # The firewall rejects the first port, and nothing listens on the second.
        for port in (7001, 7009):
            with pytest.raises(ConnectionRefusedError):
                udp_echo(client, SERVER, b"ping", port)
        assert addresses_in(frames_of(frames)) == {
            (client.address, SERVER),
            (SERVER, client.address),
        }


def test_a_leaving_instance_stays_until_its_connections_end(nodes, client):
    chain = with_tap(firewall_chain(2, drainTimeout="1h"))
    firewall = chain["spec"]["functions"][0]["kubernetes"]
    firewall["env"][0]["value"] = STRICT_FIREWALL
    del firewall["state"]
    deploy(nodes, chain)
    await_steering(client)
    assert_fragments_and_errors_pass_and_are_tapped(nodes, client)
    with Flows(client) as flows:
        nodes.apply(scaled(chain, 1))
        eventually(lambda: any(map(is_terminating, pods_of(nodes, "firewall"))), pause=0.5)
        # A hook that the agent does not hold ends after 15 s.
        until = time.monotonic() + 18
        while time.monotonic() < until:
            flows.assert_none_failed("a scale-in")
        assert len(pods_of(nodes, "firewall")) == 2
    await_settled(nodes, "egress")


def test_connections_break_without_draining_and_removed_agents_leave_nothing(nodes, client):
    chain = firewall_chain(2, drainTimeout="0s")
    deploy(nodes, chain)
    await_steering(client)
    with Flows(client, count=40, patience=3) as flows:
        deploy(nodes, scaled(chain, 1))
        flows.await_round()
        assert 0 < len(flows.broken) < len(flows.long)

    nodes.kubectl("-n", HOME, "delete", "daemonset", AGENT)
    eventually(lambda: not agent_pods(nodes), pause=0.5)
    assert not leftovers(nodes, client)
    assert seen_as(client, SERVER, BLOCKED)
