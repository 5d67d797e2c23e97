"""What a packet costs through three functions: steered, on static routes, and relayed by socat.

It runs on the nodes lab, at a fixed 50 Mbps for a second at a time. The kernel forwards a packet
from pod to pod within the sender's system call, so the sending thread's CPU time is that of the
whole path, whatever else the machine does. socat's processes are added to it.

The static routes are the yardstick. A second round shows how much of the difference is the way
itself: there they cross between nodes in a tunnel, and return to the client's node to leave.
"""

import argparse
import os
import socket
import statistics
import time
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from chainfit_adapters.agent.kernel.namespaces import Host, Namespace
from chainfit_adapters.kubernetes.client.api import POD
from tests.labs.agent.rig import STRICT_FIREWALL, Place
from tests.labs.nodes import transparent
from tests.labs.nodes.chains import example
from tests.labs.nodes.cluster import running_nodes
from tests.labs.nodes.transparent import SERVER, place_of
from tests.labs.waiting import eventually

PAYLOAD = bytes(1200)
BURST = 10
BURSTS_A_SECOND = 500
ROUNDS = 5
PINGS = 200
PORT = 8080
STATIC_TUNNEL_PORT = 4789
LAYOUTS = {"one node": ("node-1",) * 3, "three nodes": ("node-1", "node-2", "node-3")}
"""The client is on node-1, and the server outside the nodes."""


def pinned(template, hosts, **fields):
    common = template | {"minInstances": 1, "maxInstances": 1, "cpu": "200m"} | fields
    selectors = ({"kubernetes.io/hostname": host} for host in hosts)
    return [common | {"name": f"f{i}", "hostSelector": s} for i, s in enumerate(selectors)]


def steered(nodes, hosts):
    chain = transparent.firewall_chain()
    (firewall,) = chain["spec"]["functions"]
    firewall["kubernetes"]["env"][0]["value"] = STRICT_FIREWALL
    chain["spec"]["functions"] = pinned(firewall, hosts)
    client = transparent.start_client(nodes)
    transparent.deploy(nodes, chain)
    eventually(lambda: "alias steered" in client.run("ip", "link"))
    return client, SERVER


def relayed(nodes, hosts):
    chain = example("tcp-relay")
    chain["spec"]["kubernetes"] = {"ports": [{"containerPort": PORT, "protocol": "UDP"}]}
    chain["spec"]["functions"] = pinned(chain["spec"]["functions"][1], hosts)
    targets = ("$(CHAINFIT_NEXT_HOP)", "$(CHAINFIT_NEXT_HOP)", SERVER)
    for function, target in zip(chain["spec"]["functions"], targets, strict=True):
        arguments = [f"UDP-LISTEN:{PORT},fork,reuseaddr", f"UDP:{target}:{PORT}"]
        function["kubernetes"] = {"command": ["socat"], "args": arguments}
    transparent.deploy(nodes, chain)
    return place_of(nodes.start_pod("relayed", "node-1")), nodes.address_of("tcp-relay-entry-0")


def node_place(nodes, name):
    pid = (nodes.folder / name / "pid").read_text().split()[0]
    return Place(name, Namespace.at(f"/proc/{pid}/ns/net"), f"10.77.0.1{name[-1]}")


def add_tunnel(places, undo):
    """Plain VXLAN among the nodes, untracked like the agent's. Returns their addresses in it."""
    inside = {node.name: f"169.254.200.{node.name[-1]}" for node in places}
    for node in places:
        node.ip(
            f"link add static up type vxlan id 1 local {node.address} dstport {STATIC_TUNNEL_PORT}",
            f"address add {inside[node.name]}/24 dev static",
        )
        undo.callback(node.ip, "link del static")
        for other in (other for other in places if other.name != node.name):
            node.run(
                "bridge",
                "fdb",
                "append",
                "00:00:00:00:00:00",
                "dev",
                "static",
                "dst",
                other.address,
            )
        for hook in ("prerouting", "output"):
            chain = f"type filter hook {hook} priority raw; udp dport {STATIC_TUNNEL_PORT} notrack"
            node.nft(f"add table ip bench\nadd chain ip bench {hook} {{ {chain}; }}")
        undo.callback(node.nft, "delete table ip bench")
    return inside


def routed(nodes, hosts, undo, tunnelled=False):
    """The same pods and rules, with two veth pairs each and policy routes on their nodes."""
    name = "tunnelled" if tunnelled else "routed"
    first = len(hosts) if tunnelled else 0
    client = place_of(nodes.start_pod(name, "node-1"))
    places = [node_place(nodes, host) for host in hosts]
    client_port = places[0].run("ip", "route", "get", client.address).split()[2]
    table = count(500 if tunnelled else 1000)
    link = "static" if tunnelled else "eth0"
    addresses = add_tunnel(places, undo) if tunnelled else {n.name: n.address for n in places}

    def route(node, arrival, flow, way):
        number = next(table)
        rule = f"iif {arrival} {flow} lookup {number} priority {number}"
        node.ip(f"route replace default {way} table {number}", f"rule add {rule}")
        undo.callback(node.ip, f"rule del {rule}")

    def join(flow, sender, sender_port, receiver, way):
        if sender.name != receiver.name:
            route(sender, sender_port, flow, f"via {addresses[receiver.name]}")
        route(receiver, sender_port if sender.name == receiver.name else link, flow, way)

    forward = f"from {client.address} to {SERVER}"
    reply = f"from {SERVER} to {client.address}"
    for i, node in enumerate(places, first):
        pod = place_of(nodes.start_pod(f"{name}-{i}", node.name))
        pod.nft(STRICT_FIREWALL)
        with pod.namespace.entered():
            Host(os.getpid()).set_sysctls({"ipv4/ip_forward": 1})
        for net, side, beyond in ((2 * i, "in", client.address), (2 * i + 1, "out", SERVER)):
            pid = pod.namespace.path.split("/")[2]
            node.ip(
                f"link add {side}{i} up type veth peer name {side} netns {pid}",
                f"address add 169.254.{net}.1/24 dev {side}{i}",
            )
            pod.ip(
                f"link set {side} up",
                f"address add 169.254.{net}.2/24 dev {side}",
                f"route add {beyond} via 169.254.{net}.1",
            )
        before = places[max(i - first - 1, 0)]
        port_before = f"out{i - 1}" if i > first else client_port
        join(forward, before, port_before, node, f"via 169.254.{2 * i}.2")
        if i > first:
            join(reply, node, f"in{i}", before, f"via 169.254.{2 * i - 1}.2")
    last = first + len(places) - 1
    into_last = f"via 169.254.{2 * last + 1}.2"
    if tunnelled:
        join(forward, places[-1], f"out{last}", places[0], f"via {SERVER}")
        join(reply, places[0], "eth0", places[-1], into_last)
    else:
        route(places[-1], "eth0", reply, into_last)
        nodes.on("control", "ip", "route", "replace", client.address, "via", places[-1].address)
        undo.callback(nodes.on, "control", "ip", "route", "del", client.address)
    return client, SERVER


def socat_seconds(uids):
    total = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if any(uid in (process / "cgroup").read_text() for uid in uids):
                total += int((process / "schedstat").read_text().split()[0])
    return total / 1e9


def drain(server):
    server.setblocking(False)
    arrived = 0
    with suppress(BlockingIOError):
        while server.recv(2000):
            arrived += 1
    return arrived


def round_trip(sender, server):
    server.settimeout(1)
    began = time.perf_counter()
    with suppress(OSError):
        sender.send(PAYLOAD)
        server.sendto(*server.recvfrom(2000))
        sender.recv(2000)
        return time.perf_counter() - began
    return None


def cpu_a_packet(sender, server, relays):
    seconds = -socat_seconds(relays)
    arrived = 0
    for _ in range(BURSTS_A_SECOND):
        began = time.thread_time()
        for _ in range(BURST):
            sender.send(PAYLOAD)
        seconds += time.thread_time() - began
        time.sleep(1 / BURSTS_A_SECOND)
        arrived += drain(server)
    time.sleep(0.3)
    return (seconds + socat_seconds(relays)) / (arrived + drain(server))


def measure(ways, relays=()):
    """The ways take turns, so that they share the machine's moods. Returns medians in µs."""
    with ExitStack() as stack:
        server = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        server.bind((SERVER, PORT))
        senders = {}
        for name, (client, address) in ways.items():
            sender = stack.enter_context(client.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sender.settimeout(1)
            sender.connect((address, PORT))
            eventually(lambda sender=sender: round_trip(sender, server), 30)
            senders[name] = sender
        cpu = {name: [] for name in ways}
        trips = {name: [] for name in ways}
        for _ in range(ROUNDS):
            for name, sender in senders.items():
                cpu[name].append(cpu_a_packet(sender, server, relays if name == "socat" else ()))
                trips[name] += filter(None, (round_trip(sender, server) for _ in range(PINGS)))
        return {n: [1e6 * statistics.median(v) for v in (cpu[n], trips[n])] for n in ways}


def report(layout, results, yardstick):
    for name, (cpu, trip) in results.items():
        print(
            f"{layout:12} {name:16} {cpu:6.1f} µs CPU a packet, "
            f"{cpu / results[yardstick][0]:4.2f} of {yardstick}; "
            f"round trip +{trip - results['no function'][1]:.0f} µs"
        )


def compare(nodes, layout, hosts):
    with ExitStack() as undo:
        ways = {
            "no function": (place_of(nodes.start_pod("direct", "node-1")), SERVER),
            "static routes": routed(nodes, hosts, undo),
            "transparent": steered(nodes, hosts),
            "socat": relayed(nodes, hosts),
        }
        pods = nodes.ours(POD)
        relays = [pod["metadata"]["uid"] for name, pod in pods.items() if "relay" in name]
        report(layout, measure(ways, relays), "static routes")
        if len(set(hosts)) > 1:
            # Set up only now, since its rules on the nodes would slow the yardstick.
            ways = {name: ways[name] for name in ("no function", "transparent")}
            ways["tunnelled routes"] = routed(nodes, hosts, undo, tunnelled=True)
            report(layout, measure(ways), "tunnelled routes")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lab", type=Path, help="A folder for the lab. One that runs there is used.")
    folder = parser.parse_args().lab.resolve()
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*"
    with running_nodes(folder, keep=(folder / "control/pid").exists()) as nodes, nodes.network():
        for layout, hosts in LAYOUTS.items():
            nodes.reset()
            transparent.install(nodes)
            compare(nodes, layout, hosts)


if __name__ == "__main__":
    main()
