"""The program as users run it."""

import json
import os
import pty
import re
import subprocess
import sys

import jsonschema
import pytest
import yaml

from chainfit.model.document import API_VERSION
from tests.builders import (
    EXAMPLES,
    ROOT,
    chain_document,
    function,
    inventory_document,
    run_chainfit,
)

SHIELD = "examples/web-shield.yaml"
CLUSTER = ("--inventory", "examples/clusters/fragmented.yaml")


def printed(*arguments, status=0, **options):
    result = run_chainfit(*arguments, **options)
    assert result.returncode == status, result.stderr
    return result.stdout


def as_json(*arguments, **options):
    return json.loads(printed(*arguments, "-o", "json", **options))


def test_plan_prints_the_documented_json_and_imports_nothing_heavy():
    result = run_chainfit(
        "plan", SHIELD, *CLUSTER, "-o", "json", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    )
    imported = {line.split("|")[-1].strip().split(".")[0] for line in result.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {
        "kubernetes",
        "openstack",
        "ortools",
        "networkx",
        "scipy",
        "matplotlib",
        "jinja2",
    }
    plan = json.loads(result.stdout)
    (chain,) = plan["chains"]
    assert (plan["kind"], plan["phi"], plan["migrations"], plan["releasedHosts"]) == (
        "Plan",
        0.75,
        [],
        [],
    )
    assert (chain["status"], chain["stages"]) == ("placed", [["firewall"], ["ids"], ["waf"]])
    assert chain["instances"][1] | {"host": ""} == {
        "name": "web-shield-firewall-0",
        "function": "firewall",
        "role": "function",
        "host": "",
        "resources": {"cpu": 1500, "memory": 2**29},
    }
    assert chain["links"][0].keys() == {"from", "to", "mbps", "path"}


def test_a_rejected_chain_gives_status_3_and_the_others_are_still_printed():
    huge = json.dumps(chain_document("huge", function("f", 99)))
    table = printed("plan", "-", SHIELD, *CLUSTER, input=huge, status=3)
    for part in (
        "huge: rejected",
        "why: f needs 99 CPU",
        "web-shield: placed",
        "ids is split in 2",
        "0.75 before",
    ):
        assert part in table
    assert "\x1b" not in table
    manifests = run_chainfit("plan", "-", SHIELD, *CLUSTER, "-o", "kubernetes", input=huge)
    assert (manifests.returncode, "huge: rejected" in manifests.stderr) == (3, True)
    assert "Deployment" in {document["kind"] for document in yaml.safe_load_all(manifests.stdout)}


def test_heat_is_planned_in_whole_cores_and_written_one_file_a_stack(tmp_path):
    assert printed("plan", SHIELD, *CLUSTER, "-o", "heat", "--output-dir", tmp_path / "out") == ""
    (stack,) = (yaml.safe_load(path.read_text()) for path in (tmp_path / "out").iterdir())
    assert sum(r["type"] == "OS::Nova::Server" for r in stack["resources"].values()) >= 6


def test_apply_snapshot_and_delete_on_the_mock(tmp_path):
    source = (*CLUSTER, "--state", tmp_path / "state.json", "-n", "edge")
    assert as_json("apply", SHIELD, *source)["chains"][0]["change"] == "new"
    stored = (tmp_path / "state.json").read_bytes()
    assert as_json("apply", SHIELD, *source)["chains"][0]["change"] == "unchanged"
    assert (tmp_path / "state.json").read_bytes() == stored
    (tmp_path / "snapshot.yaml").write_text(printed("snapshot", *source))
    assert as_json("status", "--inventory", tmp_path / "snapshot.yaml") == as_json(
        "status", *source
    )
    assert "edge/web-shield  7/7" in printed("status", *source)

    assert "did you mean" in run_chainfit("delete", "web-shield", "web-sheild", *source).stderr
    assert printed("delete", "edge/web-shield", *source) == "deleted edge/web-shield\n"
    assert printed("delete", "web-shield", "--ignore-missing", *source) == ""
    printed("apply", SHIELD, *source)
    deleted = as_json("delete", "web-shield", *source)["chains"]
    assert deleted == [{"name": "web-shield", "namespace": "edge"}]


def test_consolidate_and_drain_on_the_mock(tmp_path):
    (tmp_path / "i.json").write_text(json.dumps(inventory_document(4, 4, 4)))
    source = ("--inventory", tmp_path / "i.json", "--state", tmp_path / "s.json")
    chains = json.dumps([chain_document(name, function("f")) for name in "abc"])
    printed("apply", "-", *source, "--policy", "masrn", input=chains)
    assert "2 hosts freed, 300 W saved, 2 moves" in printed("consolidate", *source)
    flags = ("--max-moves", 1, "--max-concurrent", 2, "--spare", 0, "--strategy", "eta", "--cordon")
    (freed,) = as_json("consolidate", *source, "--apply", *flags)["releasedHosts"]
    (fullest,) = [
        h["name"] for h in as_json("status", *source)["hosts"] if h["used"]["cpu"] == 2000
    ]
    assert len(as_json("drain", fullest, *source, "--apply")["migrations"]) == 2
    hosts = {
        h["name"]: (h["schedulable"], h["released"]) for h in as_json("status", *source)["hosts"]
    }
    assert (hosts[freed], hosts[fullest]) == ((False, True), (False, False))
    assert printed("drain", fullest, "--undo", *source) == f"{fullest} is open\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("plan", SHIELD), "name one source"),
        (("plan", "missing.yaml", *CLUSTER), "missing.yaml: No such file"),
        (("plan", SHIELD, *CLUSTER, "--policy", "adaptiv"), "did you mean 'adaptive'"),
        (("plan", SHIELD, *CLUSTER, "-o", "jsn"), "did you mean 'json'"),
        (("plan", SHIELD, *CLUSTER, "--context", "x"), "--context goes with --kubernetes"),
        (("plan", SHIELD, *CLUSTER, "--output-dir", "x"), "--output-dir goes with"),
        (("plan", SHIELD, *CLUSTER, "--config", SHIELD), "Settings is needed"),
        (("plan", SHIELD, *CLUSTER, "--topology", SHIELD), "Topology is needed"),
        (("status", "--adapter", "nomad"), "no adapter named 'nomad'"),
        (("apply", SHIELD, *CLUSTER), "needs --state"),
        (("drain", "node-9", *CLUSTER), "no host 'node-9'"),
        (("simulate", *CLUSTER), "either a SCENARIO"),
    ],
)
def test_bad_usage_gets_one_line_and_status_2(arguments, message):
    result = run_chainfit(*arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


def test_every_example_is_valid_also_by_the_schema():
    # The other files are plain Kubernetes objects, which the tests on real nodes apply.
    files = [
        path
        for path in EXAMPLES.rglob("*.yaml")
        if f"apiVersion: {API_VERSION}" in path.read_text()
    ]
    assert len(files) > 20
    assert printed("validate", *files).count(": valid (") == len(files)
    validator = jsonschema.Draft202012Validator(json.loads(printed("schema")))
    for path in files:
        for document in yaml.safe_load_all(path.read_text()):
            validator.validate(document)
    assert not validator.is_valid(chain_document("c", function("f", maxInstance=2)))


def test_validate_reports_the_faults_of_all_files(tmp_path):
    (tmp_path / "trace.jsonl").write_text('{"arrive": "soon", "chain": {}}\n')
    (tmp_path / "settings.yaml").write_text("maxOrder: 1\n")
    (tmp_path / "topology.yaml").write_text(
        "apiVersion: chainfit.io/v1alpha1\nkind: Topology\nspec: {link: []}\n"
    )
    result = run_chainfit("validate", tmp_path, tmp_path / "trace.jsonl")
    assert result.returncode == 2
    for part in (
        "trace.jsonl:1: arrive",
        "settings.yaml:1: maxOrder",
        "topology.yaml:3: spec.link",
    ):
        assert part in result.stderr


def test_version_help_and_completion():
    from chainfit.cli.main import app

    assert printed("--version").startswith("chainfit 0.")
    for command in app.registered_commands:
        assert re.search(rf"Example: .*chainfit {command.name}", command.callback.__doc__)
    assert "--inventory" in printed("plan", "--help")
    asking = {
        "_CHAINFIT_COMPLETE": "complete_bash",
        "COMP_WORDS": "chainfit plan --policy m",
        "COMP_CWORD": "3",
    }
    assert printed(env=os.environ | asking).split() == ["masrn", "mbbe", "minv"]


def test_a_terminal_gets_colour():
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "chainfit", "plan", SHIELD, *CLUSTER]
    subprocess.run(command, cwd=ROOT, stdout=writer, env={"TERM": "xterm"}, check=True, timeout=600)
    shown = os.read(reader, 2**16)
    os.close(reader)
    os.close(writer)
    assert b"\x1b[1m" in shown
