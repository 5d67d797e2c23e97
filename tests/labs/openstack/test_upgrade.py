"""Stacks that release 0.1.0 made. `stacks-1.json` holds its requests to Heat."""

import json
from pathlib import Path

import pytest

import chainfit
from tests.adapters.openstack.placements import function, moved

pytestmark = [pytest.mark.lab, pytest.mark.openstack]

STORED = Path(__file__).parents[2] / "stored" / "stacks-1.json"


def test_a_released_stack_is_read_changed_moved_and_deleted(nfv, open_adapter, make_image):
    lab = nfv
    make_image("pinned", hw_cpu_policy="dedicated")  # That release counted its CPUs as shared.
    empty = lab.contents()
    for request in json.loads(STORED.read_text()):
        lab.call("orchestration", "POST", "/stacks", request)
        assert set(lab.at_rest().values()) == {"CREATE_COMPLETE"}
    ids, stacks = lab.ids(), lab.stacks()

    adapter = open_adapter(pin="trait")
    (running,) = adapter.observe().chains
    tap = running.instances[2].name
    assert running.ready
    assert running.instance("a-g-0").resources["PCPU"] == 1
    assert chainfit.apply(adapter, [running.chain]).plan.decisions[0].change == "unchanged"
    adapter.apply(running)
    assert lab.stacks() == stacks

    longer = running.chain.as_written()
    longer["spec"]["functions"].append(function("h"))
    assert not chainfit.apply(adapter, [chainfit.parse_chain(longer)]).failures
    adapter.migrate(moved(adapter.observe().chains[0], "a-f-0", "cmp5"))
    assert ids.items() < lab.ids().items()
    assert lab.where()["a-f-0"] == "cmp5"
    assert lab.path("a") == [["a-f-0"], ["a-g-0"], [tap], ["a-h-0"]]

    assert adapter.delete(running.key)
    assert lab.contents() == empty
