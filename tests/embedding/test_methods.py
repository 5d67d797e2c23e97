"""The published policies do what their methods say."""

import pytest

from chainfit import plan
from chainfit.cli.options import POLICIES
from tests.builders import (
    chain,
    cluster,
    counts,
    decide,
    function,
    host,
    hosts_of,
    link,
    running,
    settings,
)


def test_baseline_takes_the_emptiest_host_and_stays_there():
    placement = decide(
        cluster(2, 8, 4), chain("c", function("a", 2), function("b", 2)), policy="baseline"
    ).placement
    assert set(hosts_of(placement).values()) == {"h1"}


def test_baseline_starts_in_the_rack_with_the_most_uplink_and_never_splits():
    snapshot = cluster(
        host("a", 8, rack="a"),
        host("b", 4, rack="b"),
        racks=[{"name": "a", "uplink": "1G"}, {"name": "b", "uplink": "2G"}],
    )
    assert hosts_of(decide(snapshot, chain("c", function("f")), policy="baseline").placement) == {
        "c-f-0": "b"
    }
    rejection = decide(
        snapshot, chain("c", function("f", 9, maxInstances=3)), policy="baseline"
    ).rejection
    assert "9 CPU in one instance" in rejection.reason
    assert rejection.remedy == "the adaptive policy places it"


def test_sfc_gt_splits_by_phi_and_to_fit_a_host():
    wanted = chain("c", function("a", 2, maxInstances=4), function("b", 2, maxInstances=4))
    scraps = [host(f"s{i}", 10, used={"cpu": 9}) for i in range(8)]
    assert counts(decide(cluster(8, 8), wanted, policy="sfc-gt").placement) == {"a": 1, "b": 1}
    assert counts(decide(cluster(8, *scraps), wanted, policy="sfc-gt").placement) == {
        "a": 4,
        "b": 4,
    }
    large = chain("c", function("a", 12, maxInstances=4))
    assert counts(decide(cluster(8, 8), large, policy="sfc-gt").placement) == {"a": 2}


def test_masrn_spreads_load():
    chains = [chain(f"c{i}", function("f")) for i in range(6)]
    usage = running(cluster(8, 8, 8), *chains, policy="masrn").usage
    assert [usage[name]["cpu"] for name in ("h0", "h1", "h2")] == [2000] * 3


def market():
    """The cheapest offers lie at the far end of a priced line."""
    offers = [
        {"host": name, "image": image, "price": price}
        for name, price in (("h0", 1), ("h3", 0.9))
        for image in ("example.com/a:1", "example.com/b:1", "merger")
    ]
    return cluster(
        0,
        0,
        0,
        0,
        links=[link(f"h{i}", f"h{i + 1}", price=0.2) for i in range(3)],
        offers=offers,
        multicast=True,
    )


LAYERED = chain(
    "c",
    function("a", parallelWith=["b"]),
    function("b"),
    bandwidth="1Mbps",
    merger={"image": "merger", "cpu": 1},
    ingress={"at": ["h0"]},
    egress={"at": ["h0"]},
)


def test_minv_goes_for_the_cheapest_instances_and_bbe_weighs_the_links():
    costs = {
        p: round(decide(market(), LAYERED, policy=p).figures.cost, 6)
        for p in ("minv", "bbe", "mbbe", "adaptive")
    }
    assert costs == {"minv": 4.8, "bbe": 4, "mbbe": 4, "adaptive": 2}


def test_ranv_follows_its_seed():
    found = {
        tuple(hosts_of(decide(market(), LAYERED, policy="ranv", seed=s).placement).values())
        for s in range(8)
    }
    assert len(found) > 2


def test_bbe_refuses_a_problem_that_mbbe_still_solves():
    snapshot, small = cluster(*[1] * 12), {"maxCandidates": 500}
    assert (
        "raise bbe.maxCandidates"
        in decide(snapshot, LAYERED, policy="bbe", bbe=small).rejection.reason
    )
    assert decide(snapshot, LAYERED, policy="mbbe", bbe=small).placement


def test_mbbe_searches_no_further_than_it_may():
    wanted = chain("c", function("a"), ingress={"at": ["h0"]})
    line = cluster(0, 0, 1, links=[link("h0", "h1"), link("h1", "h2")])
    assert decide(line, wanted, policy="mbbe", bbe={"maxSearched": 2}).rejection
    assert decide(line, wanted, policy="mbbe", bbe={"maxSearched": 3, "maxKept": 1}).placement


@pytest.mark.parametrize("policy", POLICIES)
def test_every_policy_keeps_replicas_spread_survival_and_replies(policy):
    hosts = [host(f"h{i}", 8, rack=f"r{i // 2}", bandwidth="10Gbps") for i in range(4)]
    snapshot = cluster(host("slow", 8, rack="r0", bandwidth="200Mbps"), *hosts)

    def placed(*functions, **rules):
        placement = decide(snapshot, chain("c", *functions, **rules), policy=policy).placement
        return [instance.host for instance in placement.instances]

    assert len(set(placed(function("a", minInstances=3)))) == 3
    assert len({"h2", "h3"}.intersection(placed(function("a", minInstances=2, spread="rack")))) == 1
    assert len(set(placed(function("a", maxInstances=2), survives="host"))) == 2
    assert "slow" not in placed(function("a"), returnBandwidth="1Gbps", ingress={"at": ["r1"]})


def test_exact_gives_up_a_preference_for_a_chain_of_a_batch():
    tainted = host("last", 4, taints=[{"key": "spot", "effect": "PreferNoSchedule"}])
    wanted = [chain("small", function("a", 1)), chain("large", function("a", 4))]
    assert not plan(cluster(1, tainted), wanted, settings(policy="exact")).rejected
