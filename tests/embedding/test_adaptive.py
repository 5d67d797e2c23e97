from itertools import pairwise, product
from random import Random

import pytest

from tests.builders import chain, cluster, counts, decide, function, host, hosts_of, link, running
from tests.cases import COARSE

BALANCER = {"image": "lb", "cpu": "10m"}
MERGER = {"image": "merger", "cpu": "100m"}


def flows(placement):
    return {(link.source, link.target): link.bps / 10**6 for link in placement.links}


def test_nothing_is_split_while_it_fits_whole():
    scraps = [host(f"s{i}", 10, used={"cpu": 9}) for i in range(8)]
    placement = decide(cluster(*scraps, 4), chain("c", function("a", 4, maxInstances=4))).placement
    assert counts(placement) == {"a": 1}


def test_only_what_must_be_split_is_split_and_no_finer_than_needed():
    wanted = chain("c", function("small", 1, maxInstances=4), function("large", 6, maxInstances=6))
    decision = decide(cluster(3, 3, 1, 1), wanted)
    assert counts(decision.placement) == {"small": 1, "large": 2}
    assert decision.notes == (
        "large is split in 2: it needs 6 CPU and the emptiest host it can use has 3 free",
    )


def fits_by_enumeration(free, functions, split):
    if not functions:
        return True
    (cpu, most), *rest = functions
    for count in range(1, most + 1 if split else 2):
        for hosts in product(range(len(free)), repeat=count):
            left = [room - hosts.count(i) * -(-cpu // count) for i, room in enumerate(free)]
            if (
                list(hosts) == sorted(hosts)
                and min(left) >= 0
                and fits_by_enumeration(left, rest, split)
            ):
                return True
    return False


def test_it_places_whatever_can_be_placed_and_whole_whenever_that_can_be():
    outcomes = set()
    for seed in range(150):
        chance = Random(seed)
        free = [chance.randrange(500, 3000, 100) for _ in range(4)]
        demands = [
            (chance.randrange(500, 3000, 100), chance.randint(1, 3))
            for _ in range(chance.randint(2, 4))
        ]
        functions = (
            function(f"f{i}", f"{cpu}m", maxInstances=n) for i, (cpu, n) in enumerate(demands)
        )
        placement = decide(
            cluster(*(f"{room}m" for room in free)), chain("c", *functions)
        ).placement
        outcome = (bool(placement), bool(placement) and len(placement.instances) == len(demands))
        assert outcome == (
            fits_by_enumeration(free, demands, True),
            fits_by_enumeration(free, demands, False),
        ), seed
        outcomes.add(outcome)
    assert len(outcomes) == 3


def test_on_a_busy_cluster_pieces_are_cut_to_use_up_scraps():
    others = [chain(f"other{i}", function("f", 4)) for i in range(20)]
    busy = running(cluster(*[4] * 20), *others)
    holes = [host(f"s{i}", cpu, rack=f"r{i}") for i, cpu in enumerate([1, 1, 1, "2100m", "2100m"])]
    fresh, wanted = cluster(*holes), chain("c", function("a", 3, maxInstances=3))
    assert counts(decide(fresh, wanted).placement) == {"a": 2}
    assert counts(decide(busy.with_hosts(fresh.substrate.hosts), wanted).placement) == {"a": 3}


def test_a_balancer_stands_where_counts_differ_and_lanes_run_where_they_match():
    twice = {"minInstances": 2}
    wanted = chain(
        "c", function("a", **twice), function("b", **twice), function("d"), balancer=BALANCER
    )
    assert flows(decide(cluster(8), wanted).placement) == {
        ("c-a-lb", "c-a-0"): 50,
        ("c-a-lb", "c-a-1"): 50,
        ("c-a-0", "c-b-0"): 50,
        ("c-a-1", "c-b-1"): 50,
        ("c-b-0", "c-d-0"): 50,
        ("c-b-1", "c-d-0"): 50,
    }


def test_without_lanes_every_instance_feeds_every_next_and_cpu_is_rounded():
    first = function("a", "2500m", minInstances=2, trafficRatio=0.8)
    wanted = chain("c", first, function("b", minInstances=2), balancer=BALANCER)
    placement = decide(cluster(8, platform=COARSE), wanted).placement
    assert list(flows(placement).values()) == [20] * 4
    assert [i.resources["cpu"] for i in placement.instances] == [2000, 2000, 1000, 1000]


def test_cpu_follows_from_the_packet_rate():
    wanted = chain("c", function("a", packetTime="7.08us"), bandwidth="1Gbps", packetSize=750)
    assert decide(cluster(8), wanted).placement.instances[0].resources == {"cpu": 1180}


def test_neighbours_share_a_host_and_then_a_rack():
    hosts = [
        host(f"{rack}{i}", cpu, rack=rack)
        for rack, sizes in (("a", [4, 1]), ("b", [4, 2]))
        for i, cpu in enumerate(sizes)
    ]
    placement = decide(
        cluster(*hosts), chain("c", *(function(name, 2) for name in "xyz"))
    ).placement
    assert sorted(hosts_of(placement).values()) == ["b0", "b0", "b1"]


@pytest.mark.parametrize(
    ("needs", "has"),
    [
        ({"perInstance": {"memory": "2Gi"}}, {"capacity": {"memory": "2Gi"}}),
        ({"perInstance": {"example.com/nic": 1}}, {"capacity": {"example.com/nic": 1}}),
        ({"hostSelector": {"dpdk": "true"}}, {"labels": {"dpdk": True}}),
    ],
)
@pytest.mark.parametrize("spread", ["none", "host"])
def test_an_instance_goes_where_all_it_needs_is(needs, has, spread):
    snapshot = cluster(host("plain", 1, capacity={"memory": "1Gi"}), host("suited", 8, **has))
    assert hosts_of(
        decide(snapshot, chain("c", function("a", **needs), spread=spread)).placement
    ) == {"c-a-0": "suited"}


def test_taints_limits_on_instances_and_on_their_size_are_kept():
    tainted = host("tainted", 8, taints=[{"key": "edge"}])
    snapshot = cluster(
        tainted, host("few", 8, maxInstances=1, largest={"cpu": 2}), host("small", 2)
    )
    placement = decide(snapshot, chain("c", function("a", 4, maxInstances=4))).placement
    assert sorted(hosts_of(placement).values()) == ["few", "small"]
    tolerant = {"tolerations": [{"key": "edge", "operator": "Exists"}]}
    assert decide(snapshot, chain("c", function("a", 8), kubernetes=tolerant)).placement


@pytest.mark.parametrize("narrow", ["port", "uplink"])
def test_traffic_avoids_what_cannot_carry_it(narrow):
    slow = {"bandwidth": "50Mbps"} if narrow == "port" else {}
    hosts = host("tight", 2, rack="a", **slow), host("b0", 3, rack="b"), host("c0", 3, rack="c")
    racks = [{"name": "a", "uplink": "1G" if slow else "50M"}, {"name": "b"}, {"name": "c"}]
    placement = decide(
        cluster(*hosts, racks=racks), chain("c", function("x", 2), function("y", 2))
    ).placement
    assert set(hosts_of(placement).values()) == {"b0", "c0"}


def test_a_full_link_is_routed_around_and_directions_are_apart():
    links = [link("h0", "h1", bandwidth="150Mbps"), link("h0", "sw", price=1), link("sw", "h1")]

    def crossing(name, a, b):
        return chain(name, function("f", 0), ingress={"at": [a]}, egress={"at": [b]}, maxHops=2)

    def hops(snapshot, wanted):
        return decide(snapshot, wanted).figures.hops

    full = running(cluster(1, 1, links=links), crossing("first", "h0", "h1"))
    assert (
        hops(full, crossing("second", "h0", "h1")),
        hops(full, crossing("back", "h1", "h0")),
    ) == (2, 1)
    links[0]["duplex"] = "half"
    assert (
        hops(
            running(cluster(1, 1, links=links), crossing("first", "h0", "h1")),
            crossing("back", "h1", "h0"),
        )
        == 2
    )


def test_the_cheap_way_is_taken_unless_it_is_too_slow():
    links = [
        link("h0", "far", price=1, delay="1ms"),
        link("h0", "sw", price=0.1, delay="5ms"),
        link("sw", "far"),
    ]
    snapshot, ends = cluster(1, links=links), {"egress": {"at": ["far"]}}
    assert decide(snapshot, chain("c", function("a"), **ends)).figures == (10, 5 * 10**6, 2)
    assert decide(snapshot, chain("c", function("a"), maxDelay="2ms", **ends)).figures == (
        100,
        10**6,
        1,
    )


def test_several_exits_share_the_traffic():
    wanted = chain("c", function("a"), egress=[{"at": ["h0"], "share": 0.7}, {"at": ["h1"]}])
    assert flows(decide(cluster(1, 1), wanted).placement) == {
        ("c-a-0", "egress-0"): 70,
        ("c-a-0", "egress-1"): 30,
    }


def test_the_order_is_chosen_against_what_is_free():
    hosts = host("near", 1, labels={"has": "grow"}), host("far", 1, labels={"has": "shrink"})
    functions = [
        function(name, trafficRatio=r, hostSelector={"has": name})
        for name, r in (("shrink", 0.5), ("grow", 1.2))
    ]
    wanted = chain("c", *functions, order="flexible", ingress={"at": ["near"]})
    two_way = cluster(*hosts, links=[link("near", "far", bandwidth="110Mbps")])
    one_way = cluster(
        *hosts, links=[link("near", "far", bandwidth="1Gbps", reverseBandwidth="10Mbps")]
    )
    assert decide(two_way, wanted).placement.stages == (("shrink",), ("grow",))
    assert decide(one_way, wanted).placement.stages == (("grow",), ("shrink",))
    assert decide(one_way, wanted, maxOrders=1).rejection


def probes(delay, **spec):
    return chain(
        "c",
        function("a", delay=delay, parallelWith=["b"]),
        function("b", delay=delay),
        merger=MERGER,
        **spec,
    )


def test_layers_are_used_where_they_cut_delay_and_only_there():
    parallel = decide(cluster(8), probes("1ms"))
    assert (parallel.placement.stages, parallel.figures.delay) == ((("a", "b"),), 10**6)
    assert flows(parallel.placement) == {("c-a-0", "c-a-merge"): 100, ("c-b-0", "c-a-merge"): 100}
    assert decide(cluster(8), probes("0")).placement.stages == (("a",), ("b",))


def test_a_platform_without_layers_stays_serial_and_says_so():
    decision = decide(cluster(8, platform=COARSE), probes("1ms"))
    assert decision.placement.stages == (("a",), ("b",))
    assert "stays serial" in decision.notes[0]


@pytest.mark.parametrize(("multicast", "cost"), [(False, 200), (True, 100)])
def test_multicast_pays_once_for_a_link(multicast, cost):
    snapshot = cluster(8, links=[link("source", "h0", price=1)], multicast=multicast)
    assert (
        decide(snapshot, probes("1ms", maxDelay="1ms", ingress={"at": ["source"]})).figures.cost
        == cost
    )


def test_an_offer_is_rented_while_it_is_cheaper_and_has_room():
    offer = {"host": "h0", "image": "example.com/a:1", "price": 0.01, "bandwidth": "150Mbps"}
    first, second = (chain(name, function("a", licenceCost=5)) for name in ("first", "second"))
    snapshot = cluster(8, offers=[offer])
    assert decide(snapshot, first).figures.cost == 1
    assert decide(running(snapshot, first), second).figures.cost == 5


def test_spread_keeps_instances_apart():
    hosts = [host(f"h{i}", 8, rack=f"r{i // 2}") for i in range(4)]
    pair = function("a", minInstances=2)
    assert (
        len(
            set(
                hosts_of(
                    decide(cluster(*hosts), chain("c", pair, spread="host")).placement
                ).values()
            )
        )
        == 2
    )
    apart = hosts_of(decide(cluster(*hosts), chain("c", pair, spread="rack")).placement)
    assert {int(name[1]) // 2 for name in apart.values()} == {0, 1}


def test_the_one_rack_with_room_is_found_among_many():
    hosts = [host(f"h{i}", 4, rack=f"r{i}", labels={"gpu": str(i == 17)}) for i in range(40)]
    wanted = chain("c", function("a", hostSelector={"gpu": "True"}), function("b"))
    assert set(hosts_of(decide(cluster(*hosts), wanted).placement).values()) == {"h17"}


def test_hosts_that_the_chain_has_filled_do_not_use_up_the_search():
    hosts = [host(f"h{i}", 4, rack=f"r{i % 4}") for i in range(40)]
    functions = (function(name, 16, maxInstances=16) for name in "xyz")
    placement = decide(cluster(*hosts), chain("c", *functions, ingress={"at": ["r0"]})).placement
    assert counts(placement) == dict.fromkeys("xyz", 4)


def test_a_chain_wider_than_any_port_is_split_just_enough():
    hosts = [host(f"h{i}", 32, rack="r", bandwidth="10G") for i in range(20)]
    functions = (function(name, 2, maxInstances=8) for name in "wxyz")
    wanted = chain("c", *functions, bandwidth="45G", ingress={"at": ["r"]})
    assert counts(decide(cluster(*hosts), wanted).placement) == dict.fromkeys("wxyz", 5)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_follows_the_places_that_the_functions_are_tied_to(seed):
    names = [f"p{i:02}" for i in range(12)]
    hosts = [host(name, 1, labels={"place": name}) for name in names]
    links = [link(a, b) for a, b in pairwise(["in", *names, "out"])]
    functions = (function(n, hostSelector={"place": n}) for n in Random(seed).sample(names, 12))
    ends = {"ingress": {"at": ["in"]}, "egress": {"at": ["out"]}}
    wanted = chain("c", *functions, order="flexible", maxHops=13, **ends)
    stages = decide(cluster(*hosts, links=links), wanted).placement.stages
    assert [name for (name,) in stages] == names


def test_on_thin_links_it_places_what_the_beam_alone_misses():
    widths = {"ab": 300, "ac": 100, "ad": 100, "bc": 200, "be": 200}
    links = [link(*ends, bandwidth=f"{mbps}Mbps") for ends, mbps in widths.items()]
    snapshot = cluster(*map(host, "abcde", (2, 1, 5, 3, 3)), links=links)
    sizes = {"nat": (1, 2), "ids": (4, 3), "proxy": (2, 1), "cache": (4, 1)}
    functions = (function(name, cpu, maxInstances=most) for name, (cpu, most) in sizes.items())
    wanted = chain("c", *functions, ingress={"at": ["b"]}, egress={"at": ["e"]})
    assert decide(snapshot, wanted).placement


def test_a_surviving_layer_has_two_mergers_on_different_hosts():
    first = function("a", delay="1ms", parallelWith=["b"], maxInstances=2)
    second = function("b", delay="1ms", maxInstances=2)
    wanted = chain("c", first, second, merger=MERGER, maxDelay="1ms", survives="host")
    placement = decide(cluster(8, 8, 8), wanted).placement
    assert len({i.host for i in placement.instances if i.role == "merger"}) == 2
