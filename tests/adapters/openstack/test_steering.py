"""What the plan says about steering, and the order in which a port chain is rebuilt."""

from dataclasses import replace
from itertools import permutations

import pytest

from chainfit.model.openstack import OpenStackSettings
from chainfit_adapters.openstack.model.cloud import Cloud, Network
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.stacks import chain_template
from chainfit_adapters.openstack.steering.port_chains import steps_to
from chainfit_adapters.openstack.steering.state import PortChain, drift, planned_state
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.adapters.openstack.readings import platform_running

WEB = {"protocol": "tcp", "logicalSourcePort": "from", "logicalDestinationPort": "to"}
NETWORKS = {name: [Network(name, name, "vxlan")] for name in ("lab", "other")}
OVS = OpenStackPlatform(cloud=Cloud("project", backend="ovs", networks=NETWORKS))


@pytest.mark.parametrize(
    ("facts", "cause"),
    [({"has_sfc": False}, "lacks networking-sfc"), ({"backend": "ovn"}, "runs on OVN")],
)
def test_a_cloud_that_cannot_steer_says_so_and_gives_the_way_out(facts, cause):
    cloud = Cloud("project", **facts)
    error = OpenStackPlatform(cloud=cloud).validation_error(chain("a", "f"))
    assert cause in error
    assert "steering: false" in error
    unsteered = OpenStackPlatform(settings=OpenStackSettings(steering=False), cloud=cloud)
    assert unsteered.validation_error(chain("a", "f")) is None


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"flowClassifiers": [{}]}, "needs logicalSourcePort"),
        ({"flowClassifiers": [WEB | {"source": "::/0"}]}, "only IPv4"),
        ({"flowClassifiers": [{"logicalSourcePort": "p"}], "symmetric": True}, "logicalDestin"),
        ({"egressNetwork": "other"}, "f leaves on other and g enters on lab"),
    ],
)
def test_what_the_ovs_driver_would_fail_on_is_refused(options, error):
    assert error in OVS.validation_error(chain("a", "f", "g", **options))


def test_an_order_that_the_planner_may_change_needs_one_network():
    wanted = chain("a", "f", function("g", openstack={"egressNetwork": "other"}))
    assert OVS.validation_error(wanted) is None
    assert "set order: fixed" in OVS.validation_error(wanted.with_spec(order="flexible"))


def test_return_bandwidth_implies_symmetric_and_neither_restarts_a_server():
    plain = chain("a", "f", flowClassifiers=[WEB])
    both = (
        chain("a", "f", flowClassifiers=[WEB], symmetric=True),
        plain.with_spec(return_bandwidth=1),
    )
    for wanted in (plain, *both):
        properties = chain_template(placed(wanted, f="h"), OVS).resources["port_chain"][
            "properties"
        ]
        assert properties.get("chain_parameters", {}).get("symmetric", False) == (wanted in both)
        assert OVS.fingerprint(wanted, wanted.spec.functions[0]) == OVS.fingerprint(
            plain, plain.spec.functions[0]
        )


@pytest.mark.parametrize(
    ("functions", "options", "hosts", "note"),
    [
        ("gf", {}, {}, "skips functions while its port chain is rebuilt"),
        ("fg", {}, {"g": "h2"}, "skips functions for the moment"),
        ("fg", {"symmetric": True}, {}, "made anew, so its traffic is not steered"),
        ("fg", {"flowClassifiers": [WEB | {"protocol": None}]}, {}, "overlaps a new one"),
    ],
)
def test_the_plan_states_when_traffic_skips_a_function(functions, options, hosts, note):
    before = placed(chain("a", "f", "g", flowClassifiers=[WEB]), f="h1", g="h1")
    wanted = chain("a", *functions, **{"flowClassifiers": [WEB]} | options)
    after = placed(wanted, **{"f": "h1", "g": "h1"} | hosts)
    assert note in OVS.change_notes(before, after, migrating=False)[0]
    assert OVS.change_notes(before, before, migrating=False) == []
    (migrated,) = moved(before, "a-f-0", "h2").placements
    assert "is dropped until" in OVS.change_notes(before, migrated, migrating=True)[0]


def test_steering_has_drifted_once_a_server_leaves_the_host_of_its_pair():
    placement = placed(chain("a", "f"), f="h1")
    definitions = chain_template(placement, OVS).resources

    def drift_on(host):
        ((owner, running),) = platform_running(placement, {"a-f-0": host}).cloud.deployed.items()
        deployed = {owner: replace(running, stack=replace(running.stack, definitions=definitions))}
        return drift(deployed[owner], deployed, planned_state(deployed[owner], deployed))

    assert drift_on("h1") == ""
    assert "the host that a-f-0 has left" in drift_on("h2")


def test_every_change_of_order_ends_with_each_group_in_its_position():
    """As in networking-sfc, a group gets its position when it joins, and keeps it."""

    def update(positions, groups):
        return {group: positions.get(group, i) for i, group in enumerate(groups)}

    orders = [order for count in (2, 3, 4) for order in permutations("abcd", count)]
    for former in (("a",), ("a", "b"), ("a", "b", "c")):
        for groups in orders:
            positions = update(update({}, former), groups)
            planned = PortChain(groups, frozenset("x"))
            actual = planned._replace(groups=tuple(sorted(positions, key=positions.get)))
            for step in steps_to(planned, actual, former):
                assert step.groups
                assert not step.classifiers or step.groups == groups[: len(step.groups)]
                positions = update(positions, step.groups)
            assert positions == update({}, groups)
