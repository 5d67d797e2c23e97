"""Dumps and traces in the shapes that kubectl, the API server and jq give them."""

import json

import pytest

import chainfit
from chainfit.files.text import Text
from chainfit.simulation.trace import is_trace, read_trace
from tests.adapters.kubernetes.samples import chain, deployed, function, node
from tests.builders import chain_document, inventory_document
from tests.controller.process import write


def observed(*files):
    source = chainfit.Source("mock", inventories=files)
    return chainfit.connect(source, chainfit.Settings()).observe()


def test_lists_whose_items_state_no_kind_are_read(tmp_path):
    objects = deployed(chain(function("nat")))
    files = []
    for kind, version in (("Node", "v1"), ("Pod", "v1"), ("Deployment", "apps/v1")):
        items = [
            {key: value for key, value in item.items() if key not in ("kind", "apiVersion")}
            for item in objects
            if item["kind"] == kind
        ]
        listed = {"kind": f"{kind}List", "apiVersion": version, "items": items}
        files.append(write(tmp_path / f"{kind}.json", listed))
    (placement,) = observed(*files).chains
    assert placement.ready


def test_the_other_kinds_of_a_dump_count_even_beside_an_inventory(tmp_path):
    runtime = {
        "apiVersion": "node.k8s.io/v1",
        "kind": "RuntimeClass",
        "metadata": {"name": "sandbox"},
        "overhead": {"podFixed": {"cpu": "1"}},
    }
    job = {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "backup"}}
    dump = write(tmp_path / "dump.json", node("n1"), runtime, job)
    inventory = write(tmp_path / "more.json", inventory_document(4, platform="kubernetes"))
    options = {"podTemplate": {"spec": {"runtimeClassName": "sandbox"}}}
    wanted = chain(function("nat", 1, kubernetes=options))
    (placement,) = chainfit.plan(observed(dump, inventory), [wanted]).placements
    assert placement.instances[0].resources == {"cpu": 2000}


REQUESTS = [{"arrive": n, "chain": chain_document(f"c{n}", function("nat"))} for n in (1, 2)]


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(REQUESTS),
        json.dumps(REQUESTS, indent=2),
        "\n".join(json.dumps(request, indent=2) for request in REQUESTS),
    ],
)
def test_a_trace_may_be_an_array_or_indented(content):
    text = Text("trace.json", content)
    assert is_trace(text)
    assert [arrival.chain.key.name for arrival in read_trace(text)] == ["c1", "c2"]
    assert not is_trace(Text("chain.json", json.dumps(REQUESTS[0]["chain"], indent=2)))
