"""An adapter and a Platform written for release 0.1.0, through every operation."""

import json

import pytest

import chainfit
from tests.adapters.contract import AdapterContract
from tests.builders import chain_document, function
from tests.controller.process import controllers, write
from tests.labs.waiting import eventually
from tests.released.shelf import SLOT_MEMORY
from tests.released.surface import command

pytestmark = pytest.mark.usefixtures("shelf")


@pytest.fixture
def adapter(shelf):
    return chainfit.connect(chainfit.Source("shelf"), chainfit.Settings())


@pytest.fixture
def chains(tmp_path):
    return lambda *documents: write(tmp_path / "chains" / "all.yaml", *documents)


def ask(*arguments, adapter="shelf", status=0):
    return json.loads(command(*arguments, "--adapter", adapter, "-o", "json", status=status))


def hosts_in_use(adapter):
    return sorted({instance.host for _, instance in adapter.observe().instances()})


class TestContract(AdapterContract):
    pass


def test_plans_keep_to_its_sizes_and_carry_its_remarks(chains):
    web = chain_document("web", function("firewall", "6900m", maxInstances=2))
    (entry,) = ask("plan", chains(web))["chains"]
    sizes = [instance["resources"] for instance in entry["instances"]]
    assert sizes == [{"cpu": 3500, "memory": SLOT_MEMORY}] * 2
    assert "the shelf keeps no logs" in entry["notes"]
    assert entry["namespace"] == "lab"


def test_its_objection_rejects_a_chain(chains):
    web = chain_document("web", function("firewall", image="firewall:latest"))
    (entry,) = ask("plan", chains(web), status=3)["chains"]
    assert entry["cause"] == "platform"
    assert "no image tagged latest" in entry["reason"]


@pytest.mark.parametrize("name", ["shelf", "shelf-at-once"])
def test_a_chain_is_applied_edited_and_deleted(name, chains, adapter, shelf):
    ask("apply", chains(chain_document("web", function("firewall", 2))), adapter=name)
    edited = chain_document("web", function("firewall", 2, image="firewall:2"))
    (entry,) = ask("apply", chains(edited), adapter=name)["chains"]
    assert (entry["change"], entry["restarts"]) == ("updated", ["web-firewall-0"])
    assert adapter.observe().chains[0].chain.spec.functions[0].image == "firewall:2"
    assert [chain["ready"] for chain in ask("status")["chains"]] == [True]
    assert ("transactions" in json.loads(shelf.read_text())) == (name == "shelf-at-once")
    assert ask("delete", "web")["chains"] == [{"name": "web", "namespace": "lab"}]
    assert hosts_in_use(adapter) == []


def test_a_host_is_drained_and_opened_again(chains, adapter):
    ask("apply", chains(chain_document("web", function("firewall", 2))))
    (host,) = hosts_in_use(adapter)
    assert ask("drain", host, "--apply")["releasedHosts"] == [host]
    assert hosts_in_use(adapter) not in ([], [host])
    assert not adapter.observe().substrate.host_named[host].schedulable
    command("drain", host, "--undo", "--adapter", "shelf")
    assert adapter.observe().substrate.host_named[host].schedulable


def test_a_stateful_function_stays_because_its_moves_lose_state(chains, adapter):
    ask("apply", chains(chain_document("web", function("firewall", 2, stateful=True))))
    (host,) = hosts_in_use(adapter)
    assert ask("drain", host, "--apply", status=3)["migrations"] == []
    assert hosts_in_use(adapter) == [host]


def test_hosts_are_consolidated(chains, adapter):
    for name in ("first", "second"):
        ask("apply", chains(chain_document(name, function("firewall", 1))))
        adapter.set_maintenance(hosts_in_use(adapter)[0], closed=name == "first")
    for host in adapter.observe().substrate.host_named:
        adapter.set_maintenance(host, closed=False)
    assert len(hosts_in_use(adapter)) == 2
    (move,) = ask("consolidate", "--apply")["migrations"]
    assert hosts_in_use(adapter) == [move["to"]]
    assert adapter.observe().substrate.host_named[move["from"]].released


def test_the_controller_places_edits_and_deletes(chains, adapter, tmp_path):
    def images():
        return [placement.chain.spec.functions[0].image for placement in adapter.observe().chains]

    declared = chains(chain_document("web", function("firewall", 2, image="firewall:1")))
    quick = {"controller": {"settle": "10ms", "removeAfter": "100ms"}}
    settings = write(tmp_path / "settings.json", quick)
    with controllers(tmp_path, "--adapter", "shelf", "--chains", declared.parent) as start:
        controller = start("--config", settings, "--interval", "100ms")
        eventually(lambda: images() == ["firewall:1"])
        chains(chain_document("web", function("firewall", 2, image="firewall:2")))
        eventually(lambda: images() == ["firewall:2"])
        eventually(lambda: controller.metric("chains", state="running") == 1)
        declared.unlink()
        eventually(lambda: images() == [])
