import pytest
import yaml

from chainfit.errors import PlatformError
from tests.adapters.openstack.placements import chain, placed
from tests.labs.openstack.cloud import HOSTS, NFV_HOSTS

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

MIB, GIB = 2**20, 2**30


def hosts(adapter):
    return adapter.observe().substrate.host_named


def test_capacity_is_what_placement_would_allocate(adapter):
    found = hosts(adapter)
    assert tuple(found) == HOSTS + NFV_HOSTS
    assert found["cmp1"].capacity == {
        "cpu": 8000,
        "VCPU": 8,
        "memory": 7680 * MIB,
        "disk": 1028 * GIB,
    }
    assert (found["cmp4"].capacity["cpu"], found["cmp4"].largest["cpu"]) == (16000, 10000)
    assert found["cmp3"].capacity["CUSTOM_MAGIC"] == 10
    assert found["cmp1"].labels["COMPUTE_NODE"] == "true"
    assert [host.rack for host in found.values()] == ["az1"] * 4 + ["az2", "nfv", "nfv"]


def test_aggregates_give_racks_and_labels(lab, adapter):
    with lab.aggregate("cmp2", rack="r7", dpdk="true"):
        found = hosts(adapter)
    assert (found["cmp2"].rack, found["cmp2"].labels["dpdk"]) == ("r7", "true")
    assert "dpdk" not in found["cmp1"].labels


def test_disabled_down_and_full_hosts_are_still_counted(lab, adapter):
    hosts(adapter)
    lab.set_service("cmp1", status="disabled")
    lab.set_service("cmp2", forced_down=True)
    lab.occupy("cmp5", VCPU=8, MEMORY_MB=7680)
    found = hosts(adapter)
    assert [(h.schedulable, h.down) for h in found.values()][:3] == [
        (False, False),
        (False, True),
        (True, False),
    ]
    assert found["cmp5"].used == {"cpu": 8000, "VCPU": 8, "memory": 7680 * MIB}
    assert [host.name for host in found.values() if host.occupied] == ["cmp5"]


def test_a_later_reading_fetches_only_providers_that_changed(lab, adapter, requests_made):
    def fetched():
        requests_made.clear()
        used = hosts(adapter)["cmp2"].used
        return used, {path for _, path in requests_made if "/resource_providers/" in path}

    provider = f"/resource_providers/{lab.providers['cmp2']}"
    fetched()
    assert fetched() == ({}, set())
    consumer = lab.occupy("cmp2", VCPU=3)
    everything = {f"{provider}/{part}" for part in ("allocations", "inventories", "traits")}
    assert fetched() == ({"cpu": 3000, "VCPU": 3}, everything)
    generation = lab.call("placement", "GET", provider)["generation"]
    lab.vacate(consumer)
    assert lab.call("placement", "GET", provider)["generation"] == generation
    assert fetched() == ({}, {f"{provider}/allocations"})


def test_sizes_keep_to_placements_steps(lab, adapter):
    path = f"/resource_providers/{lab.providers['cmp1']}/inventories/VCPU"
    before = lab.call("placement", "GET", path)
    changed = lab.call("placement", "PUT", path, before | {"min_unit": 4, "step_size": 2})
    try:
        platform = adapter.observe().platform
    finally:
        generation = {"resource_provider_generation": changed["resource_provider_generation"]}
        lab.call("placement", "PUT", path, before | generation)
    some = chain("a", "f")
    sizes = [platform.size(some, some.spec.functions[0], {"cpu": n})["cpu"] for n in (1, 4001)]
    assert sizes == [4000, 6000]


def test_only_hosts_that_chainfit_released_are_brought_back(lab, adapter):
    def marks():
        return [(host.released, host.schedulable) for host in hosts(adapter).values()][:4]

    lab.set_service("cmp3", status="disabled", disabled_reason="fan")
    for host, cordon in (("cmp1", False), ("cmp2", True), ("cmp3", True), ("cmp4", False)):
        adapter.release_host(host, cordon)
    lab.set_service("cmp4", status="disabled", disabled_reason="disk")
    assert marks() == [(True, True), (True, False), (False, False), (False, False)]
    for host in HOSTS:
        adapter.restore_host(host)
    assert marks() == [(False, True), (False, True), (False, False), (False, False)]
    assert [lab.service(host)["disabled_reason"] for host in ("cmp3", "cmp4")] == ["fan", "disk"]

    adapter.release_host("cmp2", True)
    for host in ("cmp1", "cmp2", "cmp3"):
        adapter.set_maintenance(host, closed=True)
        adapter.restore_host(host)
    assert marks() == [(False, False)] * 4
    for host in ("cmp1", "cmp2", "cmp3"):
        adapter.set_maintenance(host, closed=False)
    assert marks() == [(False, True), (False, True), (False, False), (False, False)]


def test_a_member_is_told_which_right_is_missing(open_adapter):
    member = open_adapter("lab-member")
    for call in (member.observe, lambda: member.apply(placed(chain("a", "f"), f="cmp1"))):
        with pytest.raises(PlatformError, match=r"os-hypervisors:list-detail.*admin role"):
            call()


def test_a_token_that_is_no_longer_accepted_is_renewed(adapter):
    hosts(adapter)
    adapter._api._connection.session.auth.auth_ref._auth_token = "expired"
    assert tuple(hosts(adapter)) == HOSTS + NFV_HOSTS


def test_variables_stand_in_for_clouds_yaml_or_complete_it(
    lab, open_adapter, monkeypatch, tmp_path
):
    clouds = yaml.safe_load(lab.clouds.read_text())
    auth = clouds["clouds"]["lab"]["auth"]
    del auth["password"]
    (tmp_path / "clouds.yaml").write_text(yaml.safe_dump(clouds))
    monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(tmp_path / "clouds.yaml"))
    monkeypatch.setenv("OS_PASSWORD", "not-the-password")
    with pytest.raises(PlatformError, match="refuses the credentials") as refusal:
        open_adapter().observe()
    assert "not-the-password" not in str(refusal.value)
    monkeypatch.setenv("OS_PASSWORD", "lab")
    assert tuple(hosts(open_adapter())) == HOSTS + NFV_HOSTS

    (tmp_path / "clouds.yaml").write_text("clouds: {}")
    for name, value in auth.items():
        monkeypatch.setenv(f"OS_{name.upper()}", value)
    assert tuple(hosts(open_adapter(None))) == HOSTS + NFV_HOSTS
