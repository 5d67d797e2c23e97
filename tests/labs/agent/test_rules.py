"""The rules that the kernel holds after changes, of which the agent sends only the difference."""

import json
import socket

import pytest

from chainfit_adapters.agent.kernel import nftables
from tests.labs.agent.flows import seen_as, sniffer
from tests.labs.agent.rig import STRICT_FIREWALL, Place, chain_of, leaving

pytestmark = pytest.mark.lab


def switch_of(rig, node=0):
    (switch,) = rig.agents[node].switches.values()
    return Place("switch", switch.namespace)


def rules_in(place):
    """Without what depends on history: handles, the order of chains and elements, and counters."""
    found = {}
    for entry in json.loads(place.run("nft", "--json", "list", "ruleset"))["nftables"]:
        ((kind, body),) = entry.items()
        body.pop("handle", None)
        body.get("elem", []).sort(key=str)
        if kind != "counter":
            name = body.get("name") or body.get("chain")
            found.setdefault((kind, body.get("family"), name), []).append(body)
    return found


def test_rules_reached_by_changes_equal_those_loaded_from_nothing(rig, monkeypatch):
    clients = [rig.pod(f"client-{node}", node) for node in (0, 1)]
    a, b, remote = (rig.pod(f"fw-{i}", n).as_instance("fw") for i, n in enumerate((0, 0, 1)))
    wire = rig.pod("wire", 0).as_instance("wire", "wire")
    tap = rig.pod("tap", 0).as_instance("tap", "tap")
    steps = [
        chain_of(clients, [a, b, remote, wire, tap], limit="1Mbps"),
        chain_of(clients, [leaving(a), b._replace(weight=3), remote, wire, tap]),
        chain_of(clients, [wire, b, remote], to=[{"protocol": "TCP", "ports": [80]}]),
        chain_of(clients[:1], [wire._replace(state="unready"), b], onFailure="bypass"),
        chain_of([], [b])._replace(config=None),
        chain_of(clients, [remote, tap]),
    ]
    programs = []
    load = nftables.Loader.load

    def noting(loader, tables):
        programs.append(tables)
        load(loader, tables)

    rig.apply(chain_of(clients[:1], [a]))
    switch = switch_of(rig)
    (agent, *_), (node, *_) = rig.agents, rig.nodes
    monkeypatch.setattr(nftables.Loader, "load", noting)
    # A second namespace with the same interfaces takes each program whole.
    twin = rig.pod("twin", 2)
    devices = {"tunnel"} | {f"{side}{n}" for side in ("pod", "in") for n in range(1, 12)}
    twin.ip(*(f"link add {name} type veth peer {name}-peer" for name in devices))
    for chain in steps:
        handle = switch.run("nft", "--handle", "list", "chain", "ip", "chainfit", "to_agent")
        with node.namespace.entered():
            agent.apply([chain])
        assert not agent.failed
        twin.nft("flush ruleset")
        with twin.namespace.entered():
            nftables.replace(programs[-1])
        assert rules_in(switch) == rules_in(twin)
        untouched = switch.run("nft", "--handle", "list", "chain", "ip", "chainfit", "to_agent")
        assert untouched == handle


@pytest.mark.parametrize("occasion", ["recheck", "change", "restart"])
def test_rules_that_someone_else_has_changed_are_put_back(rig, server, occasion):
    client = rig.pod("client", 0)
    instance = rig.pod("firewall", 0, STRICT_FIREWALL).as_instance("firewall")
    chain = chain_of([client], [instance])
    rig.apply(chain)
    switch = switch_of(rig)
    before = rules_in(switch)
    switch.nft("""
        flush chain ip chainfit select
        add chain ip chainfit steer { policy accept; }
        add chain ip chainfit stray
        add element ip chainfit ports { "lo" : goto stray }
        flush map ip chainfit reply_1
    """)
    assert seen_as(client, server, 7002)
    if occasion == "restart":
        rig.restart_agents()
    if occasion == "change":
        chain = chain_of([client], [instance], drainTimeout="1h")
    rig.apply(chain, recheck=occasion == "recheck")
    assert rules_in(switch) == before
    assert seen_as(client, server, seconds=2)


def test_pods_that_lose_an_interface_are_connected_again(rig, server):
    client = rig.pod("client", 0)
    firewall = rig.pod("firewall", 0, STRICT_FIREWALL)
    tap = rig.pod("tap", 0)
    chain = chain_of([client], [firewall.as_instance("firewall"), tap.as_instance("tap", "tap")])
    rig.apply(chain)
    for pod in (firewall, tap):
        pod.ip("link delete in")
    rig.apply(chain, recheck=True)
    frames = sniffer(rig, tap)
    assert seen_as(firewall, server, seconds=2)
    assert seen_as(client, server)
    assert socket.inet_aton(client.address) in frames.recv(2**16)
    assert "alias steered" in firewall.run("ip", "link", "show", "in")
