"""What makes a chain healthy, degraded or down."""

from dataclasses import replace

import pytest

from chainfit.health import health_of_chains
from tests.builders import chain, cluster, function, host, link, running

BALANCER = {"image": "example.com/lb:1", "cpu": "100m"}
MERGER = {"image": "example.com/merger:1", "cpu": "100m"}
TRANSPARENT = {
    "kubernetes": {"steering": "transparent", "traffic": {"from": {"podSelector": {"app": "shop"}}}}
}


def health(snapshot):
    (found,) = health_of_chains(snapshot).values()
    return found


def apart(*functions, **spec):
    """One chain whose instances each have a host to themselves."""
    snapshot = running(cluster(*[4] * 9), chain("c", *functions, **spec))
    (placement,) = snapshot.chains
    instances = tuple(i._replace(host=f"h{n}") for n, i in enumerate(placement.instances))
    return replace(snapshot, chains=(replace(placement, instances=instances),))


def failing(snapshot, *instances, how="down"):
    (placement,) = snapshot.chains
    hosts = (snapshot.substrate.host_named[placement.instance(name).host] for name in instances)
    return snapshot.with_hosts(replace(h, schedulable=False, **{how: True}) for h in hosts)


def observed_as(snapshot, name, serving=False, **fields):
    (placement,) = snapshot.chains
    changed = placement.with_instance(placement.instance(name)._replace(**fields))
    return replace(snapshot, chains=(replace(changed, serving=serving),))


def rewired(snapshot, *hosts, **spec):
    return replace(snapshot, substrate=cluster(*hosts, **spec).substrate)


def test_a_whole_chain_is_healthy_even_on_a_cordoned_host():
    snapshot = apart(function("a"))
    cordoned = snapshot.with_hosts([replace(snapshot.substrate.hosts[0], schedulable=False)])
    assert health(cordoned) == ("healthy", "", True)


@pytest.mark.parametrize(("how", "word"), [("down", "down"), ("not_ready", "not ready")])
def test_a_failed_host_counts_whether_or_not_its_instances_may_be_replaced_yet(how, word):
    snapshot = apart(function("a", minInstances=2), function("b"))
    one = health(failing(snapshot, "c-a-1", how=how))
    assert one.state == "degraded"
    assert one.reason == f"c-a-1 is on h1, which is {word}; traffic passes 1 of 2 instances of a"
    sole = health(failing(snapshot, "c-b-0", how=how))
    assert sole.state == "down"
    assert sole.reason == f"c-b-0 is on h2, which is {word}; b has no working instance"


def test_a_host_that_has_left_the_cluster_takes_its_instances_along():
    found = health(rewired(apart(function("a"), function("b")), 4))
    assert (found.state, "h1, which is gone" in found.reason) == ("down", True)


@pytest.mark.parametrize("state", ["starting", "waiting", "missing"])
def test_an_instance_that_is_not_ready_counts_unless_its_former_copy_serves(state):
    snapshot = apart(function("a"))
    assert health(observed_as(snapshot, "c-a-0", state=state)).state == "down"
    assert health(observed_as(snapshot, "c-a-0", state=state, serving=True)).state == "healthy"


def test_drift_degrades_a_chain_that_is_not_known_to_serve():
    drift = {"state": "drifted", "hold": "Service c-a is missing"}
    snapshot = apart(function("a"))
    assert health(observed_as(snapshot, "c-a-0", **drift))[:2] == ("degraded", drift["hold"])
    assert health(observed_as(snapshot, "c-a-0", serving=True, **drift)).state == "healthy"


def test_a_rented_instance_needs_its_offer():
    offer = {"host": "h0", "image": "example.com/a:1"}
    snapshot = running(cluster(1, offers=[offer]), chain("c", function("a", 2)))
    assert health(snapshot).state == "healthy"
    assert "no longer on offer" in health(rewired(snapshot, 1)).reason


def test_losses_in_different_lanes_stop_a_chain_although_each_function_has_an_instance():
    pairs = [function("a", minInstances=2), function("b", minInstances=2)]
    lanes = apart(*pairs, balancer=BALANCER)
    assert health(failing(lanes, "c-a-0", "c-b-1")).state == "down"
    assert health(failing(lanes, "c-a-0", "c-b-0")).state == "degraded"
    assert "1 of 2 instances of b" in health(failing(lanes, "c-a-0")).reason
    assert "1 of 2 instances of a" in health(failing(lanes, "c-b-0")).reason
    assert health(failing(apart(*pairs), "c-a-0", "c-b-1")).state == "degraded"


def test_a_chain_is_down_without_its_only_balancer():
    found = health(failing(apart(function("a", minInstances=2), balancer=BALANCER), "c-a-lb"))
    assert found.state == "down"
    assert "the balancer of a has no working instance" in found.reason


def line_cluster(*line, **host_fields):
    links = [link("west", "h0"), link("east", "h1"), *line]
    return cluster(4, 4, host("h2", 0, **host_fields), links=links)


def across(*line, **spec):
    ends = {"ingress": {"at": ["west"]}, "egress": {"at": ["east"]}}
    return running(
        line_cluster(*line), chain("c", function("a"), bandwidth="500Mbps", **ends, **spec)
    )


def with_line(snapshot, *line, **host_fields):
    return replace(snapshot, substrate=line_cluster(*line, **host_fields).substrate)


@pytest.mark.parametrize(
    ("line", "state", "reason"),
    [
        ([link("h0", "h1", bandwidth="500Mbps")], "healthy", ""),
        ([link("h0", "h1", bandwidth="499Mbps")], "degraded", "h0 to h1 has 499Mbps for 500Mbps"),
        ([link("h0", "h1", bandwidth=0)], "down", "there is no path"),
        ([], "down", "there is no path"),
        ([link("h0", "detour"), link("detour", "h1")], "healthy", ""),
    ],
)
def test_a_path_that_is_cut_or_overfull_counts_unless_there_is_another(line, state, reason):
    found = health(with_line(across(link("h0", "h1")), *line))
    assert (found.state, reason in found.reason) == (state, True)


@pytest.mark.parametrize("how", ["down", "notReady"])
def test_a_failed_host_forwards_nothing(how):
    through = [link("h0", "h2"), link("h2", "h1")]
    snapshot = across(*through)
    assert health(with_line(snapshot, *through, **{how: True})).state == "down"
    assert health(with_line(snapshot, *through, link("h0", "h1"), **{how: True})).state == "healthy"


def test_a_failed_ingress_stops_the_traffic_and_one_of_two_exits_only_a_part():
    ends = {"ingress": {"at": ["h1"]}, "egress": [{"at": ["h2"]}, {"at": ["h3"]}]}
    snapshot = running(cluster(4, 0, 0, 0), chain("c", function("a"), **ends))

    def without(*names):
        hosts = snapshot.substrate.host_named
        return health(snapshot.with_hosts(replace(hosts[name], down=True) for name in names))

    assert without("h1").state == "down"
    assert without("h2")[:2] == ("degraded", "its traffic passes h2, which is down")
    assert without("h2", "h3").state == "down"


def test_a_merger_needs_every_branch():
    layer = [function("a"), function("b", parallelWith=["a"])]
    functions = [f | {"delay": "9ms"} for f in layer]
    snapshot = apart(*functions, merger=MERGER, maxDelay="10ms")
    a, b, merger = (instance.host for instance in snapshot.chains[0].instances)
    hosts = [4] * 3
    whole = rewired(snapshot, *hosts, links=[link(a, merger), link(b, merger)])
    assert health(whole).state == "healthy"
    assert health(rewired(snapshot, *hosts, links=[link(a, merger)])).state == "down"


def test_an_overfull_link_degrades_only_the_chains_that_cross_it():
    left = {"hostSelector": {"side": "left"}}
    right = {"hostSelector": {"side": "right"}}

    def sides(port):
        return [host(side, 8, labels={"side": side}, bandwidth=port) for side in ("left", "right")]

    crossing = [chain(name, function("a", **left), function("b", **right)) for name in "xy"]
    snapshot = running(cluster(*sides("1Gbps")), *crossing, chain("z", function("a", **left)))
    found = health_of_chains(rewired(snapshot, *sides("150Mbps")))
    assert [h.state for h in found.values()] == ["degraded", "degraded", "healthy"]
    assert "the port out of left has 150Mbps for 200Mbps" in found["", "x"].reason


def test_a_detour_past_the_chains_limit_degrades_it():
    snapshot = across(link("h0", "h1"), maxHops=3)
    found = health(with_line(snapshot, link("h0", "detour"), link("detour", "h1")))
    assert found[:2] == ("degraded", "its path is no longer within maxHops 3")


def test_a_chain_that_survives_has_its_full_capacity_after_one_loss_but_not_after_two():
    split = function("a", 6, maxInstances=3, perInstance={"cpu": 1})
    snapshot = apart(split, survives="host", balancer=BALANCER)
    for lost in (["c-a-0"], ["c-a-lb"], ["c-a-2", "c-a-lb"]):
        found = health(failing(snapshot, *lost))
        assert (found.state, found.full_capacity) == ("degraded", True)
    found = health(failing(snapshot, "c-a-0", "c-a-1"))
    assert (found.state, found.full_capacity) == ("degraded", False)
    balancers = [i.name for i in snapshot.chains[0].instances if i.role == "balancer"]
    assert health(failing(snapshot, *balancers)).state == "down"


def test_the_cpu_that_an_instance_needs_for_itself_is_no_reserve():
    split = function("a", 2, maxInstances=3, minInstances=3, perInstance={"cpu": 2})
    found = health(failing(apart(split, survives="host"), "c-a-0", "c-a-1"))
    assert not found.full_capacity


@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_lost_tap_only_degrades_a_chain_and_cannot_keep_it_up(position):
    functions = [function("a"), function("b")]
    functions.insert(position, function("monitor", mode="tap"))
    snapshot = apart(*functions, **TRANSPARENT)
    assert health(failing(snapshot, "c-monitor-0")).state == "degraded"
    assert health(failing(snapshot, "c-b-0")).state == "down"


def test_chains_that_select_the_same_traffic_are_both_degraded():
    snapshot = running(cluster(4), *(chain(name, function("a"), **TRANSPARENT) for name in "xy"))
    found = health_of_chains(snapshot).values()
    assert [(h.state, "same traffic" in h.reason) for h in found] == [("degraded", True)] * 2


def test_spare_instances_do_not_make_up_for_a_lost_egress():
    exits = [{"at": ["h7"]}, {"at": ["h8"]}]
    snapshot = apart(function("a", maxInstances=2), survives="host", egress=exits)
    found = health(snapshot.with_hosts_down(["h8"]))
    assert (found.state, found.full_capacity) == ("degraded", False)
