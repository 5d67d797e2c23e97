"""Files as people really write them mean the same as clean ones."""

import codecs
import json

import pytest
import yaml

from chainfit import load_chains, load_settings
from chainfit.files.inventory import load_inventories
from chainfit.files.text import decode
from chainfit.files.writing import to_yaml
from chainfit.simulation.experiment import load_experiment
from chainfit.simulation.trace import read_trace
from tests.builders import EXAMPLES, chain_document, function

CLEAN = (EXAMPLES / "web-shield.yaml").read_text()
DATA = yaml.safe_load(CLEAN)
ENCODINGS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "powershell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page in a comment": lambda text: "# für Zürich\n".encode("cp1252") + text.encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
}
READERS = {
    "web-shield.yaml": load_chains,
    "clusters/fragmented.yaml": lambda path: load_inventories([path]),
    "scenarios/datacenter.yaml": lambda path: load_experiment(path).spec,
}
FROM_KUBECTL = DATA | {
    "metadata": {
        "name": "web-shield",
        "uid": "1",
        "generation": 2,
        "creationTimestamp": None,
        "annotations": {"a": "b"},
        "managedFields": [{"manager": "kubectl"}],
    },
    "status": {"conditions": []},
}
FORMS = {
    "empty documents": f"---\n---\n{CLEAN}---\n# the end\n...\n",
    "json": json.dumps(DATA, indent="\t"),
    "json array": json.dumps([DATA]),
    "list": to_yaml([{"apiVersion": "v1", "kind": "List", "items": [DATA]}]),
    "from kubectl": yaml.dump(FROM_KUBECTL),
    "merge keys": CLEAN.replace(
        "- name: ids", "- <<: &split {maxInstances: 4, cpu: 9}\n      name: ids"
    ),
    "fields left empty": CLEAN.replace(
        "  functions:", "  maxHops:\n  egress:\n  order: ~\n  functions:"
    ),
    "other units": CLEAN.replace("800Mbps", "0.8 gbps")
    .replace("2800m", "2.8")
    .replace("1Gi", "1024Mi"),
}


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "file.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("example", READERS)
def test_the_encoding_does_not_matter(write, example, encoding):
    read, clean = READERS[example], EXAMPLES / example
    assert read(write(ENCODINGS[encoding](clean.read_text()))) == read(clean)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_nor_does_it_for_traces_and_settings(write, encoding):
    line = json.dumps({"arrive": 1, "depart": 2, "chain": DATA})
    (arrival,) = read_trace(decode("trace", ENCODINGS[encoding](f"\n{line}\n\n")))
    assert [arrival.chain] == load_chains(EXAMPLES / "web-shield.yaml")
    assert load_settings(write(ENCODINGS[encoding]("maxOrders: 2\n"))).max_orders == 2


@pytest.mark.parametrize("form", FORMS)
def test_the_form_does_not_matter(write, form):
    assert load_chains(write(FORMS[form])) == load_chains(EXAMPLES / "web-shield.yaml")


@pytest.mark.parametrize("name", ["no", "010", "1e3", "null", "true", "0x1f", "2024-01-01", "1.10"])
def test_names_stay_text_on_the_way_in_and_out(write, name):
    document = chain_document(
        "NAME", function("NAME", hostSelector={"NAME": "yes"}), function("b", after=["NAME"])
    )
    (chain,) = load_chains(write(yaml.dump(document).replace("NAME", name).replace("'yes'", "yes")))
    first, second = chain.spec.functions
    assert (chain.key.name, first.name, second.after) == (name, name, (name,))
    assert first.host_selector == {name: "yes"}
    assert yaml.safe_load(to_yaml([{"name": name}])) == {"name": name}
    assert f"'{name}'" in to_yaml([name])


def test_a_folder_gives_its_documents_once_and_skips_editors_files(tmp_path):
    (tmp_path / "a.yaml").write_text(CLEAN)
    for name in (".#a.yaml", "a.yaml~", "notes.txt"):
        (tmp_path / name).write_text("{")
    assert len(load_chains(tmp_path, tmp_path / "a.yaml")) == 1


def test_settings_may_have_an_envelope(write):
    text = "apiVersion: chainfit.io/v1alpha1\nkind: Settings\nspec: {policy: exact}\n"
    assert load_settings(write(text)).policy == "exact"
