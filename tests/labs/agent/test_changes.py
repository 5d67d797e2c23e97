"""What happens to flows while instances, and the agents themselves, come and go."""

import pytest

from chainfit_adapters.agent import draining
from tests.labs.agent.flows import Connection, echo_server, is_blocked, seen_as
from tests.labs.agent.rig import NAT, STRICT_FIREWALL, chain_of, leaving
from tests.labs.waiting import eventually

pytestmark = pytest.mark.lab


@pytest.fixture(autouse=True)
def no_settling(monkeypatch):
    """The rig programs all its nodes at once."""
    monkeypatch.setattr(draining, "SETTLE_SECONDS", 0)


def firewall(rig, name, node, function="firewall"):
    return rig.pod(name, node, STRICT_FIREWALL).as_instance(function)


def connect(rig, client, server, count=30):
    connections = [Connection(client, server) for _ in range(count)]
    for connection in connections:
        rig.callback(connection.close)
    return connections


def all_echo(connections):
    return all(connection.echoes() for connection in connections)


def test_flows_stay_on_their_instance_through_a_scale_out_and_a_drain(rig, server):
    client = rig.pod("client", 0)
    old, new = (rig.pod(name, 1, STRICT_FIREWALL + NAT) for name in ("old", "new"))
    rig.apply(chain_of([client], [old.as_instance("nat")]))
    connections = connect(rig, client, server)
    rig.apply(chain_of([client], [old.as_instance("nat"), new.as_instance("nat")]))
    assert all_echo(connections)
    rig.apply(chain_of([client], [leaving(old.as_instance("nat")), new.as_instance("nat")]))
    assert {seen_as(client, server) for _ in range(20)} == {new.address}
    assert all_echo(connections)
    assert not rig.is_drained(old)
    for connection in connections:
        connection.close()
    eventually(lambda: rig.is_drained(old), 30)


def test_without_draining_flows_break(rig, server):
    client = rig.pod("client", 0)
    rig.apply(chain_of([client], [firewall(rig, "old", 1)]))
    (connection,) = connect(rig, client, server, 1)
    rig.apply(chain_of([client], [firewall(rig, "new", 1)]))
    assert not connection.echoes(seconds=1)
    assert seen_as(client, server)


def test_draining_ends_at_the_timeout(rig, server):
    client = rig.pod("client", 0)
    old = firewall(rig, "old", 1)
    rig.apply(chain_of([client], [old]))
    connect(rig, client, server, 1)
    rig.apply(chain_of([client], [leaving(old)], drainTimeout="1h"))
    assert not rig.is_drained(rig.pods["old"])
    rig.apply(chain_of([client], [leaving(old)], drainTimeout="1ms"))
    assert rig.is_drained(rig.pods["old"])


@pytest.mark.parametrize(
    "functions",
    [["firewall"], ["firewall", "after"], ["before", "firewall"], ["before", "firewall", "nat"]],
    ids="-".join,
)
def test_connections_are_carried_over_from_node_to_node(rig, functions):
    server = rig.pod("server", 2)
    greet = rig.enter_context(echo_server(server))
    client = rig.pod("client", 0)
    stages = [{"function": name, "state": "conntrack"} for name in functions]
    others = [
        rig.pod(f"{name}-{node}", node, NAT if name == "nat" else STRICT_FIREWALL).as_instance(name)
        for name in functions
        for node in (1, 2)
        if name != "firewall"
    ]
    old = firewall(rig, "first", 1)
    rig.apply(chain_of([client], [old, *others], stages=stages))
    connections = connect(rig, client, server.address)
    for step, node in enumerate((2, 0, 0, 1)):
        new = firewall(rig, f"successor-{step}", node)
        rig.apply(chain_of([client], [leaving(old), new, *others], stages=stages))
        eventually(lambda pod=rig.pods[old.uid]: rig.is_drained(pod), 30)
        rig.apply(chain_of([client], [new, *others], stages=stages))
        # Idle flows must work when the server speaks first, and also after several moves.
        if step % 2:
            greet()
            assert all(connection.is_greeted() for connection in connections)
            assert all_echo(connections)
        old = new


def test_translated_connections_drain_instead(rig, server):
    client = rig.pod("client", 0)
    old, new = (rig.pod(name, 1, NAT).as_instance("nat") for name in ("old", "new"))
    stages = [{"function": "nat", "state": "conntrack"}]
    rig.apply(chain_of([client], [old], stages=stages))
    connections = connect(rig, client, server, 3)
    rig.apply(chain_of([client], [leaving(old), new], stages=stages))
    assert not any(rig.is_drained(rig.pods["old"]) for _ in range(3))
    assert all_echo(connections)


def test_a_function_without_a_ready_instance_drops_or_is_bypassed(rig, server):
    client = rig.pod("client", 0)
    nat = rig.pod("nat", 2, NAT).as_instance("nat")
    ready = firewall(rig, "firewall", 1)
    broken = ready._replace(state="unready")
    rig.apply(chain_of([client], [broken, nat]))
    assert is_blocked(client, server)
    rig.apply(chain_of([client], [broken, nat], onFailure="bypass"))
    assert seen_as(client, server, 7002) == nat.address
    rig.apply(chain_of([client], [broken], onFailure="bypass"))
    assert seen_as(client, server, 7002) == client.address
    rig.apply(chain_of([client], [ready, nat], onFailure="bypass"))
    assert is_blocked(client, server, 7002)


def test_nothing_gets_round_an_instance_that_dies_while_the_agent_is_away(rig, server):
    client = rig.pod("client", 0)
    rig.apply(chain_of([client], [firewall(rig, "firewall", 0)]))
    rig.pods["firewall"].ip("link delete in")
    assert is_blocked(client, server)


def test_a_new_agent_keeps_the_flows_and_the_counters(rig, server):
    client = rig.pod("client", 0)
    first, second, third = (firewall(rig, f"firewall-{node}", node) for node in range(3))
    rig.apply(chain_of([client], [first, second]))
    rig.apply(chain_of([client], [third, second]))
    connections = connect(rig, client, server)
    counted = sum(rig.counted("forward.firewall"))
    rig.restart_agents()
    rig.apply(chain_of([client], [first, second, third]), recheck=True)
    assert all_echo(connections)
    assert sum(rig.counted("forward.firewall")) > counted >= 2 * len(connections)


def test_a_chain_that_cannot_be_read_keeps_steering(rig, server):
    client = rig.pod("client", 0)
    chain = chain_of([client], [firewall(rig, "firewall", 1)])
    rig.apply(chain)
    rig.restart_agents()
    rig.apply(chain._replace(config=None, clients=()), frozen=[chain.key])
    assert seen_as(client, server)
    assert is_blocked(client, server, 7002)


def test_removing_a_chain_leaves_nothing_behind(rig, server, tmp_path):
    client = rig.pod("client", 0)
    instance = firewall(rig, "firewall", 1)
    rig.nodes[0].nft(NAT)
    commands = ("ip -4 address", "ip -4 rule", "ip -4 route list table all", "tc qdisc")

    def state():
        places = (*rig.nodes, *rig.pods.values())
        return [p.run(*c.split()) for p in places for c in (*commands, "nft -s list ruleset")]

    before = state()
    rig.apply(chain_of([client], [instance]))
    assert state() != before
    rig.restart_agents()
    rig.apply()
    assert state() == before
    assert not list(tmp_path.glob("*-state/*"))
    assert seen_as(client, server, 7002)
