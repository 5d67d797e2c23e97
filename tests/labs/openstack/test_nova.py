"""chainfit counts, finds and refuses what Nova does, and no more."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import chainfit
from chainfit.errors import PlatformError
from tests.adapters.openstack.placements import chain, function, moved, placed
from tests.labs.openstack.cloud import HOSTS, eventually

pytestmark = [pytest.mark.lab, pytest.mark.openstack]


def hosts_of(plan):
    return [instance.host for placement in plan.placements for instance in placement.instances]


def test_hidden_and_community_images_boot_by_name_or_id(lab, open_adapter, make_image):
    images = {
        "f": make_image("retired", os_hidden=True),
        "g": make_image("lent", visibility="community", owner="another"),
        "h": make_image("older", os_hidden=True),
    }
    functions = function("f", image="retired"), function("g", image="lent")
    wanted = chain("a", *functions, function("h", image=images["h"]))
    assert not chainfit.apply(open_adapter(steering=False), [wanted]).failures
    booted = {name: server["image"]["id"] for name, server in lab.servers().items()}
    assert booted == {f"a-{name}-0": image for name, image in images.items()}


def test_a_host_that_nova_refuses_is_not_tried_again(lab, open_adapter):
    """The two shared CPUs of nfv2 are in different NUMA cells, which Placement does not know."""
    adapter = open_adapter(steering=False)
    lab.set_service("nfv2", status="enabled")
    for host in HOSTS[1:]:
        lab.set_service(host, status="disabled")
    adapter.release_host("cmp1", cordon=False)  # It is then used last.
    wanted = chain("a", function("f", 2, maxInstances=1), extraSpecs={"hw:numa_nodes": "1"})
    assert hosts_of(chainfit.plan(adapter.observe(), [wanted])) == ["nfv2"]
    assert not chainfit.apply(adapter, [wanted]).failures
    assert lab.where() == {"a-f-0": "cmp1"}


def test_a_migration_that_is_still_queued_is_aborted(lab, open_adapter):
    adapter = open_adapter(steering=False)
    placement = placed(chain("a", "f", "g"), f="cmp1", g="cmp1")
    adapter.apply(placement)
    lab.set_metadata("a-f-0", lab_migration_seconds="300")  # a host moves one server at a time
    ids = lab.ids()

    def status(name):
        listed = lab.listed("compute", f"/os-migrations?instance_uuid={ids[name]}", "migrations")
        return listed and listed[0]["status"]

    with ThreadPoolExecutor() as pool:
        first = pool.submit(adapter.migrate, moved(placement, "a-f-0", "cmp2"))
        try:
            eventually(lambda: status("a-f-0") == "running")
            with pytest.raises(PlatformError, match="did not finish"):
                impatient = open_adapter(steering=False, readyTimeout="1s")
                impatient.migrate(moved(placement, "a-g-0", "cmp2"))
            eventually(lambda: status("a-g-0") == "cancelled", 20)
        finally:
            lab.set_metadata("a-f-0", lab_migration_seconds="0")
        first.result()
    eventually(lambda: lab.where() == {"a-f-0": "cmp2", "a-g-0": "cmp1"})


def test_a_dead_host_stays_down_when_it_is_drained(lab, open_adapter):
    def is_down():
        return open_adapter().observe().substrate.host_named["cmp5"].down

    with lab.silent("cmp5"):
        assert is_down()
        open_adapter().set_maintenance("cmp5", closed=True)
        assert is_down()
    assert not is_down()
    open_adapter().set_maintenance("cmp5", closed=False)
    assert lab.service("cmp5")["status"] == "enabled"


def test_forbidden_and_required_traits_choose_the_hosts(lab, adapter):
    def planned(demand):
        wanted = chain("a", "f", extraSpecs={"trait:HW_CPU_X86_AVX2": demand})
        return hosts_of(chainfit.plan(adapter.observe(), [wanted]))

    with lab.with_trait("HW_CPU_X86_AVX2", "cmp1", "cmp2", "cmp3", "cmp4"):
        assert planned("forbidden") == ["cmp5"]
    with lab.with_trait("HW_CPU_X86_AVX2", "cmp4"):
        assert planned("required") == ["cmp4"]


@contextmanager
def child_provider(lab, host, name, traits=(), **totals):
    body = {"name": name, "parent_provider_uuid": lab.providers[host]}
    uuid = lab.call("placement", "POST", "/resource_providers", body)["uuid"]
    path = f"/resource_providers/{uuid}"
    inventories = {resource: {"total": total} for resource, total in totals.items()}
    for trait in traits:
        lab.call("placement", "PUT", f"/traits/{trait}")
    for generation, part in enumerate([{"inventories": inventories}, {"traits": list(traits)}]):
        body = part | {"resource_provider_generation": generation}
        lab.call("placement", "PUT", f"{path}/{next(iter(part))}", body)
    lab.providers[name] = uuid
    try:
        yield
    finally:
        for consumer in lab.listed("placement", f"{path}/allocations"):
            lab.vacate(consumer)
        del lab.providers[name]
        lab.call("placement", "DELETE", path)


def test_one_server_gets_its_devices_from_one_provider(lab, adapter):
    def fits(each, instances):
        gpu = function("f", perInstance={"VGPU": each}, minInstances=instances)
        return bool(chainfit.plan(adapter.observe(), [chain("a", gpu)]).placements)

    with child_provider(lab, "cmp1", "gpu0", VGPU=3), child_provider(lab, "cmp1", "gpu1", VGPU=3):
        assert (fits(2, 2), fits(2, 3)) == (True, False)
        lab.occupy("gpu0", VGPU=2)
        lab.occupy("gpu1", VGPU=2)
        assert (fits(1, 2), fits(2, 1)) == (True, False)


def test_a_port_has_the_bandwidth_that_placement_has_not_promised_to_others(lab, adapter):
    totals = {"NET_BW_EGR_KILOBIT_PER_SEC": 10_000_000, "NET_BW_IGR_KILOBIT_PER_SEC": 10_000_000}
    faster = {name: 4 * total for name, total in totals.items()}
    with (
        child_provider(lab, "cmp1", "br-phy", ["CUSTOM_VNIC_TYPE_NORMAL"], **totals),
        child_provider(lab, "cmp1", "sriov", ["CUSTOM_VNIC_TYPE_DIRECT"], **faster),
    ):
        lab.occupy("br-phy", NET_BW_IGR_KILOBIT_PER_SEC=1_000_000)
        hosts = adapter.observe().substrate.host_named
    assert (hosts["cmp1"].bandwidth, hosts["cmp2"].bandwidth) == (9 * 10**9, None)


def test_a_disk_pool_that_hosts_share_is_promised_once(lab, adapter):
    lab.occupy("cmp1", DISK_GB=1000)
    with lab.aggregate("cmp1", "cmp2", disk_pool="ceph"):
        snapshot = adapter.observe()
    free = {
        host.name: (host.capacity["disk"] - host.used.get("disk", 0)) // 2**30
        for host in snapshot.substrate.hosts
    }
    assert (free["cmp1"], free["cmp2"], free["cmp3"]) == (14, 14, 1028)
