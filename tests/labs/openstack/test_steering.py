"""Where the OVS driver steers after each kind of change."""

import json

import pytest

import chainfit
from chainfit.errors import PlatformError
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.labs.openstack.cloud import Killed, eventually
from tests.labs.openstack.flows import DROPPED

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

WEB = {"protocol": "tcp", "destinationPorts": "80", "logicalSourcePort": "client"}
BOTH_WAYS = WEB | {"logicalDestinationPort": "origin"}


def hops(*functions):
    return [[f"a-{name}-0"] for name in functions]


def assert_steered_both_ways(lab, *functions):
    assert lab.path("a") == hops(*functions)
    assert lab.reply_path("a") == hops(*reversed(functions))


def states(adapter):
    return {i.state for placement in adapter.observe().chains for i in placement.instances}


def reason(adapter, wanted):
    return chainfit.plan(adapter.observe(), [wanted]).decisions[0].rejection.reason


def between(name, ingress, egress):
    return function(name, openstack={"network": ingress, "egressNetwork": egress})


def test_traffic_follows_a_server_and_is_dropped_rather_than_let_past_it(lab, adapter):
    placement = placed(chain("a", "f", "g", flowClassifiers=[WEB]), f="cmp1", g="cmp1")
    adapter.apply(placement)
    assert lab.path("a") == hops("f", "g")
    before, sent = lab.contents(), len(lab.messages())

    adapter.migrate(moved(placement, "a-g-0", "cmp3"))
    assert lab.path("a") == hops("f", "g")
    updates = [m for m in lab.messages()[sent:] if m["action"] == "update"]
    assert all(m.get("next_hops") for m in updates if m["next_group_id"]), "a group was empty"
    after = lab.contents()
    assert (after["servers"], after["ports"]) == (before["servers"], before["ports"])
    assert len(after["port_pairs"]) == 2
    assert states(adapter) == {"ready"}


def test_a_symmetric_chain_is_steered_both_ways_through_every_change(lab, adapter):
    def apply(*functions, **options):
        wanted = chain("a", *functions, flowClassifiers=[BOTH_WAYS], **options)
        result, failures = chainfit.apply(adapter, [wanted])
        assert not failures
        return " ".join(result.decisions[0].notes)

    options = {"symmetric": True}
    adapter.apply(
        placed(chain("a", "f", "g", flowClassifiers=[BOTH_WAYS], **options), f="cmp1", g="cmp2")
    )
    assert_steered_both_ways(lab, "f", "g")
    ids = lab.ids()

    plan = json.loads(lab.chainfit("consolidate", "--apply", "-o", "json").stdout)
    assert plan["migrations"]
    assert "traffic" in " ".join(plan["notes"])
    assert_steered_both_ways(lab, "f", "g")
    (host,) = set(lab.where().values())
    lab.chainfit("drain", host, "--apply")
    assert host not in lab.where().values()
    assert_steered_both_ways(lab, "f", "g")

    for functions in ("fhg", "gfh", "fh"):  # One is inserted, they are reordered, one is removed.
        assert "skips" in apply(*functions, **options)
        assert_steered_both_ways(lab, *functions)
    assert "not steered" in apply("f", "h")
    assert (lab.path("a"), lab.reply_path("a")) == (hops("f", "h"), [])
    assert lab.ids()["a-f-0"] == ids["a-f-0"]


def test_a_move_that_chainfit_did_not_finish_is_seen_and_followed(lab, adapter):
    placement = placed(chain("a", "f", flowClassifiers=[WEB]), f="cmp1")
    adapter.apply(placement)
    lab.admin.compute.live_migrate_server(lab.ids()["a-f-0"], host="cmp2", block_migration="auto")
    eventually(lambda: lab.where() == {"a-f-0": "cmp2"})
    assert lab.path("a") == [[DROPPED]]
    assert states(adapter) == {"drifted"}
    assert not chainfit.apply(adapter, [placement.chain]).failures
    assert (lab.path("a"), lab.where()) == (hops("f"), {"a-f-0": "cmp2"})

    def die_while_traffic_is_dropped(line):
        if line.startswith("updating") and not any(
            pair["name"] == "a-f-0" for pair in lab.listed("network", "/sfc/port_pairs")
        ):
            raise Killed

    (running,) = adapter.observe().chains
    with pytest.raises(Killed):
        adapter.migrate(moved(running, "a-f-0", "cmp3"), die_while_traffic_is_dropped)
    assert (lab.path("a"), states(adapter)) == ([[DROPPED]], {"drifted"})
    assert not chainfit.apply(adapter, [placement.chain]).failures
    assert (lab.path("a"), lab.where()) == (hops("f"), {"a-f-0": "cmp3"})
    assert len(lab.server_ports()) == 2


def test_chains_with_one_source_port_do_not_disturb_each_other(lab, adapter):
    """The driver keeps one record of the port, and deletes it with the path of either chain."""
    a, b = (
        placed(chain(name, "f", flowClassifiers=[WEB | {"destinationPorts": port}]), f="cmp1")
        for name, port in (("a", 80), ("b", 443))
    )
    adapter.apply(a)
    adapter.apply(b)
    adapter.apply(
        placed(
            chain("b", "f", "g", flowClassifiers=b.chain.spec.openstack.flow_classifiers),
            f="cmp1",
            g="cmp1",
        )
    )
    adapter.migrate(moved(a, "a-f-0", "cmp2"))
    assert (lab.path("a"), lab.path("b")) == (hops("f"), [["b-f-0"], ["b-g-0"]])

    chain_id = lab.chain_id("b")
    adapter.delete(b.key)
    assert lab.flows().path(chain_id, "client") == []
    adapter.migrate(moved(adapter.observe().chains[0], "a-f-0", "cmp3"))
    assert lab.path("a") == hops("f")


def test_functions_change_between_subnets_only_where_the_driver_can_follow(
    lab, adapter, make_network
):
    make_network("second")
    make_network("third")
    f, g = between("f", "lab", "second"), between("g", "second", "third")
    h, e = between("h", "third", "third"), between("e", "lab", "lab")

    def apply(*functions):
        hosts = {entry["name"]: "cmp1" for entry in functions}
        adapter.apply(placed(chain("a", *functions, flowClassifiers=[WEB]), **hosts))

    apply(e, f, g, h)
    apply(f, g, h)
    assert lab.path("a") == hops("f", "g", "h")
    before = lab.contents()
    for functions, fault in (((f, h), "f leaves on second"), ((g, h), "port client is not in")):
        with pytest.raises(PlatformError, match=fault):
            apply(*functions)
    assert (lab.contents(), lab.path("a")) == (before, hops("f", "g", "h"))
    assert "h enters on third" in reason(adapter, chain("a", f, h, flowClassifiers=[WEB]))


def test_when_the_driver_fails_half_way_the_former_steering_is_restored(lab, adapter):
    placement = placed(
        chain("a", "f", "g", "h", flowClassifiers=[WEB]), f="cmp1", g="cmp1", h="cmp2"
    )
    adapter.apply(placement)
    ids = lab.ids()
    shorter = placed(chain("a", "f", "h", flowClassifiers=[WEB]), f="cmp1", h="cmp2")
    lab.lose_a_flow_rule()
    with pytest.raises(PlatformError, match="former version stays"):
        adapter.apply(shorter)
    assert (lab.path("a"), lab.ids()) == (hops("f", "g", "h"), ids)
    assert adapter.observe().chains == (placement,)
    adapter.apply(shorter)
    assert lab.path("a") == hops("f", "h")


def test_what_the_driver_cannot_steer_is_refused_by_the_plan(lab, open_adapter, make_network):
    make_network("tunnel", provider_network_type="geneve")
    adapter, on_geneve = open_adapter(), chain("a", "f", network="tunnel")
    assert "is a geneve network" in reason(adapter, on_geneve)
    assert "steering: false" in reason(adapter, on_geneve)
    assert chainfit.plan(open_adapter(steering=False).observe(), [on_geneve]).placements
    assert "logicalSourcePort" in reason(adapter, chain("a", "f", flowClassifiers=[{}]))
