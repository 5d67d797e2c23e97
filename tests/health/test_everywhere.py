"""`status`, the page, the resource and the metrics all give a chain the same health."""

import html

import pytest

from chainfit.files.snapshots import write_inventory
from chainfit.report.documents import status_document
from chainfit.report.page import status_page
from chainfit.report.status_table import status_lines
from chainfit_adapters.kubernetes.controller.status import status_of
from tests.builders import chain_document, function, host
from tests.controller.rig import Rig

EXPECTED = {"pair": "degraded", "single": "down", "untouched": "healthy"}


def sides(**left):
    return host("left", 4, labels={"side": "left"}, **left), host("right", 4, labels={"side": "x"})


def after_a_failure(folder, **settings):
    rig = Rig(folder, *sides(), **settings)
    rig.declare(
        chain_document("single", function("a", 2, hostSelector={"side": "left"})),
        chain_document("pair", function("a", 4, minInstances=2), spread="host"),
        chain_document("untouched", function("a", 2, hostSelector={"side": "x"})),
    )
    rig.run(4)
    rig.reports = {}
    rig.context.source.publish = lambda all: rig.reports.update(
        {report.declaration.key.name: report for report in all}
    )
    rig.set_hosts(*sides(notReady=True))
    rig.run(1)
    return rig


@pytest.fixture
def rig(tmp_path):
    return after_a_failure(tmp_path)


def test_every_view_agrees_one_cycle_after_a_host_stops_being_ready(rig):
    snapshot = rig.adapter.observe()
    band = rig.settings.scarce_band
    entries = {entry["name"]: entry for entry in status_document(snapshot, band)["chains"]}
    assert {name: entry["health"] for name, entry in entries.items()} == EXPECTED
    table = "\n".join(line.plain for line in status_lines(snapshot, band))
    page = html.unescape(status_page(snapshot, band))
    assert "1 down, 1 degraded, 1 healthy" in table
    assert "1 down, 1 degraded, 1 healthy" in page
    for name, health in EXPECTED.items():
        reason = entries[name].get("reason")
        resource = status_of(rig.reports[name], {}, 0)
        assert (resource["health"], resource.get("healthReason")) == (health, reason)
        for state in EXPECTED.values():
            flag = rig.metric("chain_health", namespace="", chain=name, health=state)
            assert flag == (state == health)
        assert rig.metric("deployed_chains", health=health) == 1
        if health != "healthy":
            assert f"{name} is {health}: {reason}" in table
            assert reason in page


def test_the_resource_of_a_chain_that_is_down_is_neither_ready_nor_available(rig):
    resource = status_of(rig.reports["single"], {}, 0)
    assert resource["phase"] == "Degraded"
    assert {condition["status"] for condition in resource["conditions"]} == {"False"}


def test_metrics_count_the_instances_of_each_function_and_the_failed_host(rig):
    def instances(chain, state):
        return rig.metric("chain_instances", namespace="", chain=chain, function="a", state=state)

    assert [instances("pair", "ready"), instances("pair", "lost")] == [1, 1]
    assert [instances("single", "ready"), instances("untouched", "lost")] == [0, None]
    assert rig.metric("hosts", state="not_ready") == 1


def test_without_chain_metrics_no_label_names_a_chain(tmp_path):
    rig = after_a_failure(tmp_path, controller={"chainMetrics": False})
    samples = [sample for family in rig.metrics.registry.collect() for sample in family.samples]
    assert [sample for sample in samples if "chain" in sample.labels] == []
    assert rig.metric("deployed_chains", health="down") == 1


def test_a_snapshot_keeps_that_a_host_is_not_ready(rig):
    hosts = write_inventory(rig.adapter.observe())["spec"]["hosts"]
    assert [entry.get("notReady") for entry in hosts] == [True, None]


def test_status_and_the_metrics_show_a_gpu_that_is_stranded_without_cpu(tmp_path):
    gpu = "example.com/gpu"
    rig = Rig(tmp_path, host("small", 2, capacity={gpu: 4}), host("plain", 6))
    rig.declare(chain_document("c", function("a", 2, perInstance={gpu: 1})))
    rig.run(4)
    snapshot = rig.adapter.observe()
    band = rig.settings.scarce_band
    stranded = {r["name"]: r["stranded"] for r in status_document(snapshot, band)["resources"]}
    assert stranded == {"cpu": 6000, gpu: 3}
    assert rig.metric("stranded_capacity_ratio", resource=gpu) == 0.75
    (row,) = (line.plain for line in status_lines(snapshot, band) if line.plain.startswith(gpu))
    assert row.split()[-5:] == ["25%", "3", "0", "of", "1"]
