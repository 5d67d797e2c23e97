"""Programs written against the Python API of release 0.1.0."""

import pytest

import chainfit
from tests.builders import chain_document, function, inventory_document
from tests.controller.process import write


@pytest.fixture
def adapter(tmp_path):
    inventory = write(tmp_path / "cluster.json", inventory_document(4, 4, 4))
    source = chainfit.Source("mock", "edge", (inventory,), tmp_path / "state.json")
    return chainfit.connect(source, chainfit.Settings())


def test_a_program_plans_applies_consolidates_and_deletes(adapter, tmp_path):
    web = chain_document("web", function("firewall", 6, maxInstances=2))
    chains = chainfit.load_chains(write(tmp_path / "web.json", web), namespace="edge")
    settings = chainfit.load_settings(write(tmp_path / "settings.json", {"policy": "adaptive"}))

    plan = chainfit.plan(adapter.observe(), chains, settings)
    (decision,) = plan.decisions
    assert (decision.change, decision.rejection, decision.wakes) == ("new", None, ())
    assert (decision.restarts, decision.proof, decision.figures.cost) == ((), None, 0)
    assert decision[:2] == (chains[0], plan.placements[0])
    assert [i.resources["cpu"] for i in decision.placement.instances_of("firewall")] == [3000] * 2
    assert (plan.phi, plan.phi_after, plan.rejected) == (0, 0, [])

    lines = []
    done, failures = chainfit.apply(adapter, chains, settings, lines.append)
    key = chainfit.ChainKey("edge", "web")
    assert failures == {}
    assert done.after.running[key].ready
    assert chainfit.apply(adapter, chains).plan.decisions[0].change == "unchanged"

    consolidated = chainfit.consolidate(adapter.observe(), settings, 0.0)
    assert consolidated.migrations == ()
    assert consolidated.watts_saved is not None

    assert chainfit.delete(adapter, [key, chainfit.ChainKey("edge", "other")]) == [key]
    assert adapter.observe().chains == ()
    adapter.close()


def test_a_rejection_unpacks_into_cause_reason_and_remedy(adapter):
    wanted = chainfit.parse_chain(chain_document("web", function("firewall", 6)))
    (decision,) = chainfit.plan(adapter.observe(), [wanted]).rejected
    cause, reason, remedy = decision.rejection
    assert cause == "cpu"
    assert "firewall" in reason
    assert "maxInstances" in remedy


def test_bad_input_raises_with_one_line_for_each_fault():
    with pytest.raises(chainfit.InputError) as raised:
        chainfit.parse_chain(chain_document("web", function("a", "many"), function("b", "more")))
    assert len(raised.value.faults) == 2
    assert raised.value.exit_status == 2
    assert chainfit.PlatformError("busy", 3).retry_after == 3


def test_the_fields_of_a_chain_read_as_they_did():
    nat = function("nat", 1, hostSelector={"zone": "a"}, perInstance={"memory": "1Ki"})
    spec = chainfit.parse_chain(chain_document("web", nat)).spec
    assert (spec.bandwidth, spec.spread) == (10**8, "none")
    read = spec.function("nat")
    assert (read.cpu, read.per_instance, read.host_selector) == (
        1000,
        {"memory": 1024},
        {"zone": "a"},
    )
