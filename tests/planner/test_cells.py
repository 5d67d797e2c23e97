"""NUMA cells and device pools: in the planner, and separately in the verifier."""

import random
from dataclasses import replace
from itertools import product

import pytest

import chainfit
from chainfit.cluster.ledger import Ledger
from chainfit.consolidation import drain
from chainfit.errors import InputError, UnsafePlanError
from chainfit.files.snapshots import write_inventory
from chainfit.rules import capacity
from chainfit.verifier import Verifier
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.openstack.platform import OpenStackPlatform
from tests.builders import (
    chain,
    cluster,
    counts,
    decide,
    function,
    host,
    hosts_of,
    running,
    settings,
)

CELL = {"cpu": 4, "hugepages-1Gi": "4Gi"}


def two_cells(name, **capacity):
    return host(name, 8, numaCells=[CELL, CELL], capacity={"hugepages-1Gi": "8Gi", **capacity})


def nfv_cloud(*others):
    entry = host("nfv", 10, numaCells=[CELL, CELL], capacity={"PCPU": 8, "VCPU": 2})
    return cluster(entry, *others, platform=OpenStackPlatform())


@pytest.mark.parametrize("policy", ["adaptive", "exact"])
def test_a_function_is_split_to_fit_the_cells(policy):
    wanted = chain("a", function("f", 6, maxInstances=4))
    assert counts(decide(cluster(two_cells("h")), wanted, policy=policy).placement) == {"f": 2}


@pytest.mark.parametrize("policy", ["adaptive", "baseline", "sfc-gt", "bbe", "minv", "exact"])
def test_instances_that_fit_a_host_in_sum_must_also_fit_its_cells(policy):
    wanted = chain("a", function("f", 3), function("g", 3), function("h", 2))
    assert decide(cluster(two_cells("h0")), wanted, policy=policy).rejection
    placement = decide(cluster(two_cells("h0"), two_cells("h1")), wanted, policy=policy).placement
    assert len(set(hosts_of(placement).values())) == 2


@pytest.mark.parametrize(
    ("wanted", "reason"),
    [
        (function("f", 5), "needs 5 CPU in one NUMA cell, and no cell has more than 4"),
        (function("f", 1, perInstance={"hugepages-1Gi": "5Gi"}), "5Gi hugepages-1Gi in one NUMA"),
    ],
)
def test_a_rejection_names_the_cell(wanted, reason):
    assert reason in decide(cluster(two_cells("h")), chain("a", wanted)).rejection.reason


def test_running_chains_count_also_in_a_drain():
    def on(name, cpu, zone):
        return chain(name, function("f", cpu, hostSelector={"zone": zone}))

    hosts = two_cells("h0") | {"labels": {"zone": "a"}}, two_cells("h1") | {"labels": {"zone": "b"}}
    snapshot = running(cluster(*hosts), on("a", 3, "a"), on("b", 3, "a"))
    assert "lies in different NUMA cells" in decide(snapshot, on("c", 2, "a")).rejection.reason
    assert decide(snapshot, on("b", 4, "a")).placement

    snapshot = running(snapshot, chain("c", function("f", 2, maxInstances=2)))
    assert hosts_of(snapshot.chains[-1]) == {"c-f-0": "h1"}
    plan = drain(snapshot, "h1", settings())
    assert not plan.migrations
    assert hosts_of(plan.placements[0]) == {"c-f-0": "h0", "c-f-1": "h0"}


def test_on_kubernetes_only_whole_cpus_are_confined():
    snapshot = cluster(two_cells("h"), platform=KubernetesPlatform())
    assert decide(snapshot, chain("a", function("f", 5))).rejection
    assert decide(snapshot, chain("a", function("f", "5500m"))).placement


def test_on_openstack_a_guest_has_as_many_cells_as_it_has_nodes():
    def pinned(**specs):
        options = {"dedicatedCpus": True, "extraSpecs": specs}
        return decide(nfv_cloud(), chain("a", function("f", 6, maxInstances=2, openstack=options)))

    assert counts(pinned().placement) == {"f": 2}
    assert counts(pinned(**{"hw:numa_nodes": "2"}).placement) == {"f": 1}
    assert pinned(**{"hw:numa_nodes": "3"}).rejection


@pytest.mark.parametrize("pages", ["1GB", "large"])
def test_a_server_with_huge_pages_goes_where_the_topology_has_them(pages):
    def paged(memory, snapshot):
        options = {"extraSpecs": {"hw:mem_page_size": pages}}
        entry = function("f", 1, perInstance={"memory": memory}, openstack=options)
        return decide(snapshot, chain("a", entry))

    memory = {"memory": "16Gi"}
    plain = host("plain", 1, capacity={"VCPU": 1, **memory})
    nfv = host("nfv", 8, numaCells=[CELL, CELL], capacity={"VCPU": 8, **memory})
    both, undeclared = (cluster(*h, platform=OpenStackPlatform()) for h in ([plain, nfv], [plain]))
    assert hosts_of(paged("4Gi", both).placement) == {"a-f-0": "nfv"}
    assert "in one NUMA cell" in paged("5Gi", both).rejection.reason
    assert paged("5Gi", undeclared).placement


def test_a_device_comes_from_one_pool():
    snapshot = cluster(host("h", 8, capacity={"VGPU": 6}, devicePools={"VGPU": [3, 3]}))

    def gpus(each, count):
        entry = function("f", perInstance={"VGPU": each}, minInstances=count)
        return decide(snapshot, chain("a", entry))

    assert (bool(gpus(2, 2).placement), bool(gpus(2, 3).placement)) == (True, False)
    assert "must come from one pool, and the best has 3" in gpus(4, 1).rejection.reason


def test_planner_and_verifier_agree_with_trying_every_assignment():
    draw = random.Random(1)
    outcomes = set()
    for _ in range(60):
        cells = [(draw.randint(3, 6), draw.randint(3, 6)) for _ in range(draw.randint(2, 3))]
        sizes = [(draw.randint(1, 4), draw.randint(1, 4)) for _ in range(draw.randint(2, 5))]
        possible = any(
            all(
                sum(size[r] for size, at in zip(sizes, choice, strict=True) if at == i) <= cell[r]
                for i, cell in enumerate(cells)
                for r in (0, 1)
            )
            for choice in product(range(len(cells)), repeat=len(sizes))
        )
        outcomes.add(possible)
        whole = host("h", 99, capacity={"gpu": 99})
        divided = cluster(whole | {"numaCells": [{"cpu": c, "gpu": g} for c, g in cells]})
        functions = [function(f"f{i}", c, perInstance={"gpu": g}) for i, (c, g) in enumerate(sizes)]
        placement = decide(cluster(whole), chain("a", *functions)).placement

        ledger = Ledger(divided)
        for instance in placement.instances[1:]:
            ledger.take("h", instance.resources)
        last = placement.instances[0].resources
        assert capacity.hosts_with_room(ledger, last, ledger.open)[0] == possible
        if possible:
            Verifier(divided).admit(placement)
        else:
            with pytest.raises(UnsafePlanError, match="NUMA cells of h"):
                Verifier(divided).admit(placement)
    assert outcomes == {True, False}


def test_the_verifier_counts_other_chains_and_device_pools():
    whole = host("h", 8, capacity={"VGPU": 6})
    chains = [chain(name, function("f", perInstance={"VGPU": 2})) for name in "abc"]
    *first, last = chainfit.plan(cluster(whole), chains).placements
    verifier = Verifier(replace(cluster(whole | {"devicePools": {"VGPU": [3, 3]}}), chains=first))
    with pytest.raises(UnsafePlanError, match="pools of VGPU"):
        verifier.admit(last)
    verifier.release(first[0].key)
    verifier.admit(last)


def test_a_snapshot_keeps_cells_and_pools():
    snapshot = cluster(two_cells("h", VGPU=6) | {"devicePools": {"VGPU": [3, 3]}})
    assert cluster(*write_inventory(snapshot)["spec"]["hosts"]).substrate == snapshot.substrate


@pytest.mark.parametrize("cell", [{}, {"hugepages": "4Gi"}, {"hugepages-1GB": "4Gi"}])
def test_a_cell_that_would_limit_nothing_is_refused(cell):
    with pytest.raises(InputError, match="write it like"):
        cluster(host("h", 8, numaCells=[cell]))
