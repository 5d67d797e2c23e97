"""Nodes and pods as bare network namespaces, with an agent's core on each node and no Kubernetes.

Nothing in the rig has a link to the machine's network.
"""

import os
import socket
import subprocess
import time
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count

from chainfit.model.chain import ChainKey
from chainfit_adapters.agent.chains import Chain, Client, Instance
from chainfit_adapters.agent.draining import Drainer
from chainfit_adapters.agent.kernel.namespaces import Host, Namespace
from chainfit_adapters.agent.node import Node
from chainfit_adapters.agent.ruleset import Network
from chainfit_adapters.agent.switch import NodeSettings
from chainfit_adapters.kubernetes.steering.transparent import ChainConfig

TUNNEL_PORT = 4799
STRICT_FIREWALL = """
table ip firewall {
    chain forward {
        type filter hook forward priority 0; policy drop;
        ct state established,related counter accept
        iifname "in" tcp dport 7001 reject with tcp reset
        iifname "in" udp dport 7001 reject
        iifname "in" tcp dport != 7002 tcp flags == syn accept
        iifname "in" meta l4proto { udp, icmp } accept
    }
}
"""
"""Drops every TCP packet of a flow whose start it has not seen, and all of port 7002."""
NAT = """
table ip nat {
    chain postrouting { type nat hook postrouting priority 100; oifname "out" masquerade; }
}
"""


@dataclass
class Place:
    """A node or a pod."""

    name: str
    namespace: Namespace
    address: str = ""
    node: str = ""

    def run(self, *command, stdin=None):
        with self.namespace.entered():
            result = subprocess.run(command, input=stdin, text=True, capture_output=True)
        assert result.returncode == 0, result.stderr
        return result.stdout

    def ip(self, *lines):
        self.run("ip", "-batch", "-", stdin="\n".join(lines))

    def nft(self, rules):
        self.run("nft", "-f", "-", stdin=rules)

    def socket(self, *kind):
        with self.namespace.entered():
            return socket.socket(*kind)

    def as_client(self):
        return Client(self.name, self.node, self.address)

    def as_instance(self, function, mode="routed", **more):
        return Instance(self.name, self.node, self.address, self.name, function, mode, **more)


class RigHost(Host):
    def __init__(self, pods):
        super().__init__(os.getpid())
        self._known = pods

    def pod_namespaces(self, uids):
        found = {uid: self._known[uid].namespace for uid in uids if uid in self._known}
        return {uid: namespace for uid, namespace in found.items() if namespace.exists()}


def chain_of(clients, instances, name="guard", stages=None, to=(), vni=7, **settings):
    """Unless `stages` says otherwise, the functions are in the order of their first instances."""
    modes = {instance.function: instance.mode for instance in instances}
    stages = stages or [{"function": function, "mode": mode} for function, mode in modes.items()]
    traffic = {"from": {"podSelector": {}}, "to": to}
    config = ChainConfig(name=name, stages=stages, traffic=traffic, **settings)
    members = tuple(client.as_client() for client in clients)
    return Chain(ChainKey("test", name), vni, config, members, tuple(instances))


def leaving(instance):
    return instance._replace(state="leaving", deleted_at=time.time())


class Rig(ExitStack):
    def __init__(self, folder, nodes=3, dns_servers=()):
        super().__init__()
        self._folder = folder
        self._serial = count(2)
        self._network = Network(dns_servers, 1410)
        self.pods = {}
        self.host = RigHost(self.pods)
        self._fabric = self._place("fabric")
        self._fabric.ip("link add fabric up type bridge")
        self.nodes = [self._node(number, nodes) for number in range(nodes)]
        self.agents = []
        self.drainers = []
        self.restart_agents()
        self.callback(self.remove_agents)

    def _place(self, name, **more):
        path = self._folder / name
        place = Place(name, self.host.create_namespace(path), **more)
        self.callback(self.host.delete_namespace, path)
        place.ip("link set lo up")
        return place

    def _node(self, number, nodes):
        node = self._place(f"node-{number}", address=f"10.77.0.{number + 1}")
        self._fabric.ip(
            f"link add {node.name} up master fabric type veth peer eth0 netns {node.namespace.path}"
        )
        others = (other for other in range(nodes) if other != number)
        node.ip(
            "link set eth0 up",
            f"address add {node.address}/24 dev eth0",
            *(f"route add 10.244.{other}.0/24 via 10.77.0.{other + 1}" for other in others),
        )
        with node.namespace.entered():
            self.host.set_sysctls({"ipv4/ip_forward": 1})
        return node

    def pod(self, name, number, rules=None):
        """Like most CNIs, the node drops what the pod sends from any address but its own."""
        node = self.nodes[number]
        serial = next(self._serial)
        gateway = f"10.244.{number}.1"
        pod = self._place(name, address=f"10.244.{number}.{serial}", node=node.address)
        node.ip(
            f"link add veth{serial} up type veth peer eth0 netns {pod.namespace.path}",
            f"address add {gateway}/32 dev veth{serial}",
            f"route add {pod.address} dev veth{serial}",
        )
        with node.namespace.entered():
            self.host.set_sysctls({f"ipv4/conf/veth{serial}/rp_filter": 1})
        pod.ip(
            "link set eth0 up",
            f"address add {pod.address}/32 dev eth0",
            f"route add default via {gateway} dev eth0 onlink",
        )
        if rules:
            pod.nft(rules)
        self.pods[name] = pod
        return pod

    def forward_for(self, gateway, address):
        """A host behind the pod, to which the pod's node has a route."""
        behind = self._place(f"behind-{gateway.name}", address=address)
        gateway.ip(
            f"link add inside up type veth peer eth0 netns {behind.namespace.path}",
            f"route add {address} dev inside",
        )
        behind.ip(
            "link set eth0 up",
            f"address add {address}/32 dev eth0",
            f"route add default via {gateway.address} dev eth0 onlink",
        )
        with gateway.namespace.entered():
            self.host.set_sysctls({"ipv4/ip_forward": 1})
        serial = gateway.address.rpartition(".")[2]
        for node in self.nodes:
            is_own = node.address == gateway.node
            way = f"{gateway.address} dev veth{serial} onlink" if is_own else gateway.node
            node.ip(f"route add {address} via {way}")
        return behind

    def restart_agents(self):
        for drainer in self.drainers:
            drainer.close()
        self.agents = []
        for node in self.nodes:
            folder = self._folder / f"{node.name}-state"
            settings = NodeSettings(node.address, TUNNEL_PORT, self._network, folder)
            self.agents.append(Node(self.host, settings))
        self.drainers = [Drainer(agent) for agent in self.agents]

    def remove_agents(self):
        for node, agent, drainer in zip(self.nodes, self.agents, self.drainers, strict=True):
            drainer.close()
            with node.namespace.entered():
                agent.remove_everything()

    def apply(self, *chains, **options):
        for node, agent in zip(self.nodes, self.agents, strict=True):
            with node.namespace.entered():
                agent.apply(chains, **options)
            assert not agent.failed

    def is_drained(self, pod):
        """Lets the agents look at their leaving instances once."""
        for drainer in self.drainers:
            drainer.check()
        return "alias drained" in pod.run("ip", "link", "show", "in")

    def counted(self, counter):
        """Packets, on each node."""
        found = [[s.counters().get(counter) for s in a.switches.values()] for a in self.agents]
        return [sum(entry.packets for entry in node if entry) for node in found]
