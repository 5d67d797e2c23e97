"""What happens to packets in a chain that does not change."""

import socket
import struct
from contextlib import ExitStack

import pytest

from tests.labs.agent.flows import (
    PATIENCE,
    PORT,
    SILENCE,
    Connection,
    addresses_in,
    echo_server,
    frames_of,
    is_blocked,
    seen_as,
    sniffer,
    udp_echo,
)
from tests.labs.agent.rig import NAT, STRICT_FIREWALL, TUNNEL_PORT, chain_of
from tests.labs.waiting import eventually

pytestmark = pytest.mark.lab


def firewalls(rig, *nodes, function="firewall"):
    pods = (rig.pod(f"{function}-{i}", node, STRICT_FIREWALL) for i, node in enumerate(nodes))
    return [pod.as_instance(function) for pod in pods]


def bridge(pod):
    pod.ip("link add wire up type bridge", "link set in master wire", "link set out master wire")


def fragments_made(node):
    names, values = node.run("grep", "^Ip:", "/proc/net/snmp").splitlines()
    return int(dict(zip(names.split(), values.split(), strict=True))["FragCreates"])


@pytest.mark.parametrize("nodes", [(0,), (1,), (0, 1, 1, 2)])
def test_a_firewall_decides_and_the_server_sees_the_client(rig, server, nodes):
    client = rig.pod("client", 0)
    assert seen_as(client, server, 7002)
    rig.apply(chain_of([client], firewalls(rig, *nodes)))
    assert {seen_as(client, server) for _ in range(20)} == {client.address}
    assert is_blocked(client, server, 7002)


def test_replies_pass_split_firewalls_on_both_sides_of_a_wire_and_a_split_nat(rig, server):
    client = rig.pod("client", 0)
    wire = rig.pod("wire", 2)
    nats = [rig.pod(f"nat-{node}", node, NAT) for node in (0, 1)]
    instances = [
        *firewalls(rig, 1, 2),
        wire.as_instance("wire", "wire"),
        *(nat.as_instance("nat") for nat in nats),
        *firewalls(rig, 0, 2, function="outer"),
    ]
    rig.apply(chain_of([client], instances))
    bridge(wire)
    frames = sniffer(rig, wire)
    assert {seen_as(client, server) for _ in range(40)} == {nat.address for nat in nats}
    assert addresses_in(frames_of(frames)) >= {(client.address, server), (server, client.address)}


def test_flows_are_shared_in_proportion_to_size(rig, server):
    client = rig.pod("client", 0)
    large, small = (rig.pod(f"nat-{node}", node, NAT) for node in (1, 2))
    instances = [large.as_instance("nat", weight=3000), small.as_instance("nat", weight=1000)]
    rig.apply(chain_of([client], instances))
    sources = [seen_as(client, server) for _ in range(600)]
    assert 390 < sources.count(large.address) < 510  # over five standard deviations from 450


@pytest.mark.parametrize("with_firewall", [True, False])
def test_one_tap_gets_both_directions_of_a_flow_as_finished_frames(rig, server, with_firewall):
    client = rig.pod("client", 0)
    taps = [rig.pod(f"tap-{node}", node) for node in (1, 2)]
    inline = firewalls(rig, 1) if with_firewall else []
    rig.apply(chain_of([client], [*inline, *(tap.as_instance("tap", "tap") for tap in taps)]))
    sniffers = [sniffer(rig, tap) for tap in taps]
    for _ in range(24):
        assert udp_echo(client, server, b"ping") == b"ping"
    assert Connection(client, server).echoes(bytes(30000))
    seen = [frames_of(raw) for raw in sniffers]
    for frames in seen:
        ports = {struct.unpack("!HH", frame[34:38]) for frame in frames}
        assert ports and ports == {pair[::-1] for pair in ports}
        assert max(map(len, frames)) <= 1514
    assert sum(frame[23] == socket.IPPROTO_UDP for frames in seen for frame in frames) == 48


def test_what_a_pod_forwards_keeps_its_source_and_leaves_through_that_pod(rig, server):
    gateways = [rig.pod(f"gateway-{node}", node) for node in (0, 1)]
    hosts = [rig.forward_for(pod, f"10.45.0.{i}") for i, pod in enumerate(gateways, 1)]
    rig.apply(chain_of(gateways, [*firewalls(rig, 1), *firewalls(rig, 1, 2, function="outer")]))
    for host in hosts:
        assert {seen_as(host, server) for _ in range(10)} == {host.address}
        assert is_blocked(host, server, 7002)


def test_large_packets_and_fragments_pass(rig, server):
    client = rig.pod("client", 0)
    wire = rig.pod("wire", 2)
    rig.apply(chain_of([client], [*firewalls(rig, 1, 2), wire.as_instance("wire", "wire")]))
    bridge(wire)
    for size in (1472, 1473, 20000):
        assert udp_echo(client, server, bytes(size)) == bytes(size)
    fragments = fragments_made(rig.nodes[0])
    connection = Connection(client, server)
    assert all(connection.echoes(bytes(50000)) for _ in range(10))
    assert fragments_made(rig.nodes[0]) == fragments > 0


@pytest.mark.parametrize("place", ["first", "second"])
def test_errors_reach_the_client_from_the_server_and_from_a_function(rig, server, place):
    client = rig.pod("client", 0)
    nat = [rig.pod("nat", 2, NAT).as_instance("nat")]
    firewall = firewalls(rig, 1)
    instances = firewall + nat if place == "first" else nat + firewall
    to = [{"protocol": "UDP", "ports": [7001, 7009]}, {"protocol": "TCP"}]
    rig.apply(chain_of([client], instances, to=to))
    for port in (7009, 7001):
        with pytest.raises(ConnectionRefusedError):
            udp_echo(client, server, b"ping", port)
    with pytest.raises(ConnectionRefusedError):
        Connection(client, server, 7001)


def test_a_smaller_mtu_beyond_the_chain_is_discovered(rig, server):
    client = rig.pod("client", 0)
    rig.apply(chain_of([client], firewalls(rig, 1)))
    rig.nodes[0].ip(f"route add {server} via {rig.nodes[2].address} mtu lock 1000")
    assert Connection(client, server).echoes(bytes(20000))


def test_other_destinations_and_inbound_connections_stay_outside(rig, server):
    client = rig.pod("client", 0)
    nat = rig.pod("nat", 1, NAT)
    to = [{"cidr": f"{server}/32", "protocol": "TCP", "ports": [PORT]}, {"cidr": "10.244.1.0/24"}]
    rig.apply(chain_of([client], [nat.as_instance("nat")], to=to))
    assert seen_as(client, server) == nat.address
    assert seen_as(client, server, 7003) == client.address
    visitor = rig.pod("visitor", 1)
    before = rig.counted("entered")
    with echo_server(client), echo_server(nat):
        for target in (client, nat):
            assert seen_as(visitor, target.address) == visitor.address
            assert udp_echo(visitor, target.address, b"ping") == b"ping"
    assert seen_as(nat, server) == nat.address
    assert rig.counted("entered") == before


def test_a_client_reaches_another_client_and_its_own_node(rig):
    clients = [rig.pod(f"client-{i}", node) for i, node in enumerate((0, 0, 1))]
    rig.apply(chain_of(clients, firewalls(rig, 1)))
    for target in (*clients[1:], rig.nodes[0]):
        with echo_server(target, PORT, 7002):
            assert seen_as(clients[0], target.address) == clients[0].address
            assert is_blocked(clients[0], target.address, 7002)


def test_a_pod_can_be_the_client_of_two_chains(rig, server):
    client = rig.pod("client", 0)
    nats = [rig.pod(f"nat-{i}", 1, NAT) for i in (0, 1)]
    chains = [
        chain_of([client], [nat.as_instance("nat")], nat.name, to=[to], vni=vni)
        for vni, nat, to in (
            (1, nats[0], {"protocol": "TCP", "ports": [PORT]}),
            (2, nats[1], {"protocol": "TCP", "ports": [7002]}),
        )
    ]
    rig.apply(*chains)
    sources = [seen_as(client, server, port) for port in (PORT, 7002, 7003)]
    assert sources == [nats[0].address, nats[1].address, client.address]
    rig.apply(chains[1])
    assert [seen_as(client, server, port) for port in (PORT, 7002)] == sources[:0:-1]


def test_chains_that_select_the_same_traffic_are_both_passed(rig, server):
    client = rig.pod("client", 0)
    first = chain_of([client], firewalls(rig, 1), "first", vni=1)
    second = chain_of([client], firewalls(rig, 2, function="other"), "second", vni=2)
    rig.apply(first, second)
    assert udp_echo(client, server, b"ping") == b"ping"
    for function in ("firewall", "other"):
        assert sum(rig.counted(f"forward.{function}")) == 1
        assert sum(rig.counted(f"reply.{function}")) == 1


def test_a_clients_ipv6_is_dropped(rig):
    client = rig.pod("client", 0)
    node = rig.nodes[0]
    client.ip("address add fd00::2/64 dev eth0 nodad")
    node.ip(f"address add fd00::1/64 dev veth{client.address.split('.')[3]} nodad")
    with ExitStack() as stack:
        receiver = stack.enter_context(node.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        sender = stack.enter_context(client.socket(socket.AF_INET6, socket.SOCK_DGRAM))
        receiver.bind(("::", PORT))
        receiver.settimeout(PATIENCE)
        sender.sendto(b"before", ("fd00::1", PORT))
        assert receiver.recv(10) == b"before"
        rig.apply(chain_of([client], firewalls(rig, 1)))
        sender.sendto(b"after", ("fd00::1", PORT))
        receiver.settimeout(SILENCE)
        with pytest.raises(TimeoutError):
            receiver.recv(10)


@pytest.mark.parametrize("node", [0, 1, 2])
def test_only_nodes_can_send_into_the_tunnel(rig, node):
    client = rig.pod("client", 0)
    rig.apply(chain_of([client], firewalls(rig, 1)))
    stranger = rig.pod("stranger", node)
    # Many CNIs give a pod's packets the node's address when they leave the pod network.
    rig.nodes[node].nft(NAT.replace('"out"', '"eth0"'))
    (switch,) = rig.agents[1].switches.values()

    def received():
        with switch.namespace.entered(), open("/proc/thread-self/net/dev") as file:
            return next(int(line.split()[2]) for line in file if "tunnel" in line)

    def send(place, source=""):
        header = struct.pack("!II", 1 << 27, 7 << 8)
        with place.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            udp.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, 1)
            udp.bind((source, 0))
            udp.sendto(header + bytes([2] * 64), (rig.nodes[1].address, TUNNEL_PORT))

    # Not every CNI checks the source addresses of its pods.
    with rig.nodes[node].namespace.entered():
        scopes = ("all", f"veth{stranger.address.split('.')[3]}")
        rig.host.set_sysctls({f"ipv4/conf/{scope}/rp_filter": 0 for scope in scopes})
    send(stranger)
    send(stranger, source=rig.nodes[0].address)
    send(rig.nodes[0])
    assert eventually(received, PATIENCE) == 1


def test_a_packet_that_fits_no_connection_does_not_reach_a_client(rig):
    client = rig.pod("client", 0)
    peer = rig.pod("peer", 1)
    frames = sniffer(rig, client, "eth0")
    rig.apply(chain_of([client], firewalls(rig, 1)))
    syn_ack = struct.pack("!HHIIBBHHH", PORT, 40000, 1, 1, 5 << 4, 0x12, 1000, 0, 0)
    with peer.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP) as raw:
        raw.sendto(syn_ack, (client.address, 0))
    # It is seen once on its way to the switch, and would be again if the switch handed it back.
    assert sum(frame[34:] == syn_ack for frame in frames_of(frames)) == 1


def test_policing_drops_what_exceeds_the_bandwidth(rig, server):
    client = rig.pod("client", 0)
    instances = firewalls(rig, 1)

    def passed(**settings):
        rig.apply(chain_of([client], instances, **settings))
        before = sum(rig.counted("forward.firewall"))
        with client.socket(socket.AF_INET, socket.SOCK_DGRAM) as udp:
            for _ in range(300):
                udp.sendto(bytes(1000), (server, 7009))
        return sum(rig.counted("forward.firewall")) - before

    assert passed() == 300
    assert 50 < passed(limit="8kbps") < 150
