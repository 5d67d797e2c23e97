"""The fields that say how large instances are, where they may go, and what links carry."""

from dataclasses import dataclass, replace

import pytest

from chainfit import InputError, parse_chain
from chainfit.consolidation import drain
from chainfit.model.platform import Platform
from chainfit.model.record import read_record, write_record
from tests.builders import chain, cluster, decide, function, host, hosts_of, link, running
from tests.planner.steps import edited, hosts_in, placed_on, single, sizes


@pytest.mark.parametrize(
    ("hosts", "fields", "expected"),
    [
        ((9,), {"perInstance": {"cpu": 1}}, [9000]),
        ((8, 5), {"perInstance": {"cpu": 1}}, [5000, 5000]),
        ((16,), {"cpuSizes": [2, 3, 6]}, [6000, 6000]),
        ((5, 5, 5), {"perInstance": {"cpu": 1}, "cpuSizes": [2, 4, 8]}, [4000] * 3),
    ],
)
def test_an_instance_takes_its_share_and_its_own_cpu_in_a_listed_size(hosts, fields, expected):
    assert (
        sizes(decide(cluster(*hosts), single("c", 8, maxInstances=4, **fields)).placement)
        == expected
    )


def test_a_function_larger_than_its_sizes_is_told_so():
    rejection = decide(cluster(64), single("c", 9, cpuSizes=[4, 8])).rejection
    assert "cpuSizes has no size that large" in rejection.reason


def test_new_sizes_replace_an_instance_whose_size_is_no_longer_listed():
    wanted = single("c", 3, cpuSizes=[8], stateful=True)
    smaller = edited(wanted, "f", cpu_sizes=(4000,))
    assert sizes(decide(running(cluster(16), wanted), smaller).placement) == [4000]


def test_a_shared_instance_has_its_own_cpu_once():
    chains = (single(name, 1, shared=True, perInstance={"cpu": 2}) for name in "ab")
    assert running(cluster(4), *chains).usage["h0"]["cpu"] == 4000


def test_the_last_millicore_fits_and_one_more_does_not():
    assert decide(cluster(4), single("c", "4000m")).placement
    assert decide(cluster(4), single("c", "4001m")).rejection
    snapshot = placed_on(cluster(8, 4), "h0", single("c", "4001m"))
    assert not drain(snapshot, "h0").migrations
    assert drain(placed_on(cluster(8, 4), "h0", single("c", 4)), "h0").migrations


def answered(**fields):
    return {"bandwidth": "100Mbps", "returnBandwidth": "1Gbps", **fields}


def test_replies_count_in_the_cpu_that_follows_from_packets():
    assert sizes(
        decide(cluster(8), single("c", None, answered(), packetTime="12us")).placement
    ) == [1100]


@pytest.mark.parametrize("policy", ["adaptive", "baseline", "exact"])
def test_replies_take_the_line_that_carries_them_back(policy):
    links = [link("west", "h0", reverseBandwidth="999Mbps"), link("west", "x"), link("x", "h0")]
    wanted = single("c", 1, answered(ingress={"at": ["west"]}))
    (entering,) = decide(cluster(8, links=links), wanted, policy=policy).placement.links
    assert (entering.path, entering.bps, entering.reply) == (("west", "x", "h0"), 10**8, 10**9)


def test_replies_fill_ports_and_are_stored():
    def between(name):
        return chain(name, function("a", 2), function("b", 2), **answered())

    snapshot = running(cluster(*(host(n, 3, bandwidth="1500Mbps") for n in "xy")), between("a"))
    assert read_record(write_record(snapshot.chains[0])) == snapshot.chains[0]
    hosts = (replace(h, capacity={"cpu": 4000}) for h in snapshot.substrate.hosts)
    with_rule = between("b").with_spec(spread="host", return_bandwidth=1450 * 10**6)
    assert decide(snapshot.with_hosts(hosts), with_rule).rejection.cause == "bandwidth"


def test_a_half_duplex_link_carries_both_directions_together():
    def fits(width):
        links = [link("west", "h0", bandwidth=width, duplex="half")]
        ends = {"ingress": {"at": ["west"]}, "egress": {"at": ["west"]}}
        return bool(decide(cluster(8, links=links), single("c", 1, ends)).placement)

    assert (fits("200Mbps"), fits("199Mbps")) == (True, False)


def test_a_tap_gets_both_directions_passes_nothing_on_and_adds_no_hop():
    tap = function("tap", mode="tap", hostSelector={"tap": "1"}, delay="1s")
    wanted = chain(
        "c",
        function("a", 2),
        tap,
        function("b", 2),
        kubernetes={
            "steering": "transparent",
            "traffic": {"from": {"podSelector": {"app": "shop"}}},
        },
        **answered(maxHops=0, maxDelay="1ms"),
    )
    decision = decide(cluster(4, host("aside", 1, labels={"tap": "1"})), wanted)
    links = {
        (each.source, each.target): (each.bps, each.reply) for each in decision.placement.links
    }
    assert links == {("c-a-0", "c-tap-0"): (11 * 10**8, 0), ("c-a-0", "c-b-0"): (10**8, 10**9)}
    assert (decision.figures.hops, decision.figures.delay) == (0, 0)


def test_a_selector_may_list_values_and_keeps_its_form():
    hosts = [host(zone, 4 + 28 * (zone == "a"), labels={"zone": zone}) for zone in "abc"]
    wanted = single("c", 6, maxInstances=2, hostSelector={"zone": ["b", "c"]})
    assert set(hosts_of(decide(cluster(*hosts), wanted).placement).values()) == {"b", "c"}
    assert parse_chain(wanted.as_written()) == wanted
    with pytest.raises(InputError, match="name at least one value"):
        single("c", hostSelector={"zone": []})


def test_a_host_tainted_prefer_no_schedule_takes_only_what_fits_nowhere_else():
    snapshot = cluster(
        host("tainted", 6, taints=[{"key": "k", "effect": "PreferNoSchedule"}]), 2, 0
    )
    wanted = chain("c", function("small", 2), function("large", 4))
    assert hosts_of(decide(snapshot, wanted).placement) == {
        "c-small-0": "h1",
        "c-large-0": "tainted",
    }
    snapshot = cluster(
        host("tainted", 2, taints=[{"key": "k", "effect": "PreferNoSchedule"}]), 8, 8
    )
    assert hosts_in(drain(placed_on(snapshot, "h1", single("c", 2)), "h1").after) == {"c-f-0": "h2"}


@dataclass(frozen=True)
class OnlyOn:
    name: str

    def refusal(self, host):
        return None if host.name == self.name else f"its volume is on {self.name}"


class WithVolume(Platform):
    def host_rules(self, chain, workload):
        return (OnlyOn("h1"),)

    def max_instances(self, chain, function):
        return 1

    def size_limit(self, chain, workload):
        return "its volume allows one instance"


def test_a_platforms_own_rules_bind_and_explain_themselves():
    assert hosts_in(running(cluster(2, 8, platform=WithVolume()), single("c", 2))) == {
        "c-f-0": "h1"
    }
    nowhere = decide(cluster(8, platform=WithVolume()), single("c")).rejection
    assert "its volume is on h1" in nowhere.reason
    limited = cluster(8, host("h1", 8, largest={"cpu": 4}), platform=WithVolume())
    assert "allows one instance" in decide(limited, single("c", 6, maxInstances=2)).rejection.reason
