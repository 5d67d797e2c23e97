"""Dedicated CPUs, NUMA cells and huge pages, judged by Nova's own filter and claims."""

import json

import pytest
import yaml

import chainfit
from chainfit.adapter import HostRefusedError
from tests.adapters.openstack.placements import chain, document, function, placed
from tests.labs.openstack.cloud import NFV_HOSTS

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

CELL = {"cpu": 4, "memory": "8Gi", "hugepages-1Gi": "4Gi"}
TOPOLOGY = {
    "apiVersion": "chainfit.io/v1alpha1",
    "kind": "Topology",
    "spec": {"hosts": [{"name": host, "numaCells": [CELL, CELL]} for host in NFV_HOSTS]},
}


def pins(lab):
    """For each host that has any, how many traits of pins."""
    counts = {host: sum("_PIN_" in trait for trait in lab.traits(host)) for host in lab.providers}
    return {host: count for host, count in counts.items() if count}


def test_a_function_too_large_for_any_cell_runs_pinned_and_moves(nfv, tmp_path):
    lab = nfv
    options = {"dedicatedCpus": True, "extraSpecs": {"hw:mem_page_size": "1GB"}}
    router = function("f", 6, perInstance={"memory": "2500Mi"}, openstack=options)
    files = {
        "a": document("a", router, flowClassifiers=[{"logicalSourcePort": "client"}]),
        "topology": TOPOLOGY,
        "config": {"openstack": {"pin": "trait"}},
    }
    for name, content in files.items():
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(content))
    common = "--topology", tmp_path / "topology.yaml", "--config", tmp_path / "config.yaml"

    done = lab.chainfit("apply", tmp_path / "a.yaml", *common, "-o", "json")
    assert "planning again" not in done.stderr
    instances = json.loads(done.stdout)["chains"][0]["instances"]
    assert [instance["resources"]["PCPU"] for instance in instances] == [3, 3]
    (source,) = set(lab.where().values())
    (target,) = set(NFV_HOSTS) - {source}
    assert lab.usage(source) == {"PCPU": 6, "MEMORY_MB": 6144, "DISK_GB": 20}
    assert (lab.numa_cells(), pins(lab)) == ([0, 1], {source: 2})

    ids = lab.ids()
    lab.chainfit("drain", source, "--apply", *common)
    assert (lab.ids(), set(lab.where().values())) == (ids, {target})
    assert (lab.numa_cells(), pins(lab)) == ([0, 1], {target: 2})
    assert lab.path("a") == [["a-f-0", "a-f-1"]]

    lab.chainfit("delete", "a")
    assert not lab.listed("placement", "/traits?name=startswith:CUSTOM_CHAINFIT_PIN", "traits")


def test_flavors_and_images_are_planned_as_nova_counts_them(nfv, open_adapter, make_image):
    lab = nfv
    make_image("pinned", hw_cpu_policy="dedicated", hw_mem_page_size="1GB")
    specs = {
        "emulator": {"hw:cpu_policy": "dedicated", "hw:emulator_threads_policy": "isolate"},
        "mixed": {"hw:cpu_policy": "mixed", "hw:cpu_dedicated_mask": "^0"},
    }
    functions = [function(name, 2, openstack={"extraSpecs": specs[name]}) for name in specs]
    wanted = chain("a", function("image", 1, image="pinned"), *functions)
    adapter = open_adapter(steering=False)
    result, failures = chainfit.apply(adapter, [wanted])
    assert not (failures or result.rejected)
    planned = {i.name: i.resources for i in result.placements[0].instances}
    for name, server in lab.ids().items():
        (held,) = lab.listed("placement", f"/allocations/{server}", "allocations").values()
        for resource_class in ("VCPU", "PCPU"):
            assert planned[name].get(resource_class) == held["resources"].get(resource_class)
        assert planned[name]["memory"] == held["resources"]["MEMORY_MB"] * 2**20
    assert sum(resources["PCPU"] for resources in planned.values()) == 1 + 3 + 1
    assert chainfit.plan(adapter.observe(), [wanted]).decisions[0].change == "unchanged"


def test_each_kind_of_cpu_is_counted_by_itself(nfv, adapter):
    def fits(cpu, **options):
        entry = function("f", cpu, hostSelector={"availability_zone": "nfv"}, openstack=options)
        return bool(chainfit.plan(adapter.observe(), [chain("a", entry)]).placements)

    assert (fits(2), fits(3)) == (True, False)
    assert (fits(16, dedicatedCpus=True), fits(17, dedicatedCpus=True)) == (True, False)


def test_only_a_trait_pin_is_subject_to_novas_filters(lab, open_adapter):
    wanted = chain("a", "f", extraSpecs={"aggregate_instance_extra_specs:dpdk": "true"})
    with lab.aggregate("cmp2", dpdk="true"):
        by_trait = open_adapter(steering=False, pin="trait")
        with pytest.raises(HostRefusedError) as refused:
            by_trait.apply(placed(wanted, f="cmp1"))
        (refusal,) = refused.value.refusals
        assert refusal[:3] == (wanted.key, "f", "cmp1")
        assert "No valid host" in refusal.message
        assert not pins(lab)
        open_adapter(steering=False).apply(placed(wanted, f="cmp1"))
    assert lab.where() == {"a-f-0": "cmp1"}
