"""Functions that need no device leave the hosts that have one usable."""

import json

import pytest

from tests.benchmarks.devices import one_run
from tests.builders import chain, cluster, decide, function, host, hosts_of, link, running

GPU = "example.com/gpu"


def site(network, special, plain=8):
    """The special host comes first and is the tightest, so nothing else speaks against it."""
    hosts = host("special", 8, capacity=special), host("b", plain, capacity={"memory": "16Gi"})
    hosts += ({**hosts[1], "name": "c"},)
    links = [link("special", "b"), link("b", "c"), link("c", "special")]
    return cluster(*hosts, **({"links": links} if network == "links" else {}))


@pytest.mark.parametrize("network", ["racks", "links"])
@pytest.mark.parametrize("special", [{GPU: 1}, {GPU: 64}, {"memory": "256Gi"}], ids=json.dumps)
@pytest.mark.parametrize("plain", [8, 16])
def test_the_first_chain_stays_off_the_special_host(network, special, plain):
    wanted = chain("c", function("a", 4), function("b", 2))
    placement = decide(site(network, special, plain), wanted).placement
    assert set(hosts_of(placement).values()) in ({"b"}, {"c"})


@pytest.mark.parametrize("network", ["racks", "links"])
def test_a_host_whose_devices_are_all_in_use_is_still_spared(network):
    video = chain("video", function("a", 4, perInstance={GPU: 1}))
    snapshot = running(site(network, {GPU: 1}), video)
    assert (
        "special" not in hosts_of(decide(snapshot, chain("c", function("a", 4))).placement).values()
    )


def test_a_plain_function_does_not_follow_its_neighbour_onto_the_device_host():
    wanted = chain("c", function("a", 2, perInstance={GPU: 1}), function("b", 4))
    assert hosts_of(decide(site("racks", {GPU: 4}), wanted).placement)["c-b-0"] != "special"


def test_the_special_host_is_used_rather_than_a_chain_rejected():
    wanted = chain("c", *(function(name, 8) for name in "xyz"))
    assert len(set(hosts_of(decide(site("racks", {GPU: 1}), wanted).placement).values())) == 3


def test_a_function_goes_where_it_leaves_the_other_devices_their_cpu():
    hosts = [
        host("many", 9, capacity={GPU: 4}, used={"cpu": 1}),
        host("last", 9, capacity={GPU: 4}, used={GPU: 3}),
    ]
    small = chain("small", function("a", 2, perInstance={GPU: 1}, hostSelector={"first": "yes"}))
    first = host("first", 2, capacity={GPU: 1}, labels={"first": "yes"})
    snapshot = running(cluster(first, *hosts), small)
    wanted = chain("c", function("a", 7, perInstance={GPU: 1}))
    assert hosts_of(decide(snapshot, wanted).placement) == {"c-a-0": "last"}


def test_on_an_edge_site_it_accepts_about_what_one_pooled_host_would(tmp_path):
    shares, _ = one_run(tmp_path, "--requests", 300)
    assert shares["first-fit"] + 0.02 < shares["pooled"] - 0.015 < shares["adaptive"]
