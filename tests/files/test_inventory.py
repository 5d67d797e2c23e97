import json
from random import Random

import pytest

from chainfit import InputError, plan
from chainfit.files.inventory import load_inventories
from chainfit.files.snapshots import write_inventory
from chainfit.files.topology import load_topology
from chainfit.files.writing import to_yaml
from tests.builders import chain, cluster, decide, function, host, inventory_document, link
from tests.cases import random_chain, random_cluster


@pytest.mark.parametrize("seed", range(12))
def test_a_snapshot_reads_back_whole(tmp_path, seed):
    chance = Random(seed)
    empty = random_cluster(chance)
    snapshot = plan(empty, [random_chain(chance, f"c{i}", empty) for i in range(2)]).after
    (tmp_path / "snapshot.yaml").write_text(to_yaml([write_inventory(snapshot)]))
    substrate, running, _, _ = load_inventories([tmp_path / "snapshot.yaml"])
    assert running == snapshot.chains
    assert write_inventory(type(snapshot)(substrate, running)) == write_inventory(snapshot)
    assert (substrate.wires, substrate.offers) == (empty.substrate.wires, empty.substrate.offers)


def test_several_files_make_one_cluster(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(inventory_document(host("a", 1))))
    (tmp_path / "b.json").write_text(
        json.dumps(inventory_document(host("b", 1), links=[link("a", "b")]))
    )
    substrate = load_inventories([tmp_path]).substrate
    assert (list(substrate.host_named), len(substrate.wires)) == (["a", "b"], 1)


@pytest.fixture
def topology(tmp_path):
    def topology(**spec):
        document = {"apiVersion": "chainfit.io/v1alpha1", "kind": "Topology", "spec": spec}
        (tmp_path / "topology.json").write_text(json.dumps(document))
        return load_topology(tmp_path / "topology.json")

    return topology


def test_a_topology_gives_a_cluster_its_links(topology):
    overlay = topology(
        links=[
            link("h0", "sw", bandwidth="1Gbps"),
            link("sw", "h1", bandwidth="50Mbps"),
            link("sw", "h2"),
        ]
    )
    wanted = chain("c", function("a", 2), function("b", 2))
    (only,) = decide(overlay.over(cluster(2, 2, 2)), wanted).placement.links
    assert sorted(only.path) == ["h0", "h2", "sw"]


def test_a_topology_adds_racks_power_and_limits(topology):
    entry = {"name": "h0", "rack": "r", "maxInstances": 3, "power": {"idle": 1, "peak": 2}}
    laid = topology(hosts=[entry, {"name": "gone"}], racks=[{"name": "r", "uplink": "1G"}]).over(
        cluster(2)
    )
    (only,) = laid.substrate.hosts
    assert (only.rack, only.capacity["pods"], only.power) == ("r", 3, (1, 2))
    assert laid.substrate.rack_named["r"].uplink == 10**9
    assert laid.warnings == ("the topology names hosts that the cluster lacks: gone",)


def test_a_misspelt_host_in_a_topology_is_a_fault(topology):
    with pytest.raises(InputError, match="'h9' is no host"):
        topology(links=[link("h0", "h9")]).over(cluster(2, 2))


def test_a_topology_cannot_change_capacity(topology):
    with pytest.raises(InputError, match="capacity: unknown field"):
        topology(hosts=[host("h0", 64)])


def test_racks_with_uplinks_and_links_make_one_network():
    hosts = host("a", 1, rack="west"), host("b", 1, rack="east")
    racks = [{"name": "west", "uplink": "1G"}, {"name": "east", "uplink": "150M"}]
    snapshot = cluster(*hosts, racks=racks, links=[link("a", "pop")])
    wanted = chain("c", function("f", 0), ingress={"at": ["pop"]}, egress={"at": ["b"]})
    assert decide(snapshot, wanted).figures.hops == 5
    assert decide(snapshot, wanted.with_spec(bandwidth=200 * 10**6)).rejection


def test_an_edited_snapshot_serves_as_a_topology(tmp_path):
    (tmp_path / "i.json").write_text(
        json.dumps(inventory_document(64, 64, links=[link("h0", "h1")]))
    )
    laid = load_topology(tmp_path / "i.json").over(cluster(2, 2))
    assert (len(laid.substrate.wires), laid.substrate.hosts[0].capacity) == (1, {"cpu": 2000})
    assert "still come from the source" in laid.warnings[0]
