"""The files under deploy/ agree with the code and with Kubernetes."""

import json
import re

import kubernetes_validate
import pytest
import yaml
from typer.main import get_command

from chainfit import load_settings
from chainfit.cli.main import app
from chainfit_adapters.kubernetes.controller import crd
from tests.builders import ROOT, host
from tests.controller.rig import Rig, small

DEPLOY = ROOT / "deploy"
RESOURCES = yaml.safe_load((DEPLOY / "base/kustomization.yaml").read_text())["resources"]


def documents(name):
    return list(yaml.safe_load_all((DEPLOY / name).read_text()))


def pod():
    return documents("base/deployment.yaml")[0]["spec"]["template"]["spec"]


def test_the_crd_is_current():
    advice = "python -m chainfit_adapters.kubernetes.controller.crd > deploy/base/crd.yaml"
    is_current = (DEPLOY / "base/crd.yaml").read_text() == crd.text()
    assert is_current, advice


@pytest.mark.parametrize("name", RESOURCES)
def test_the_base_passes_the_strict_schemas_of_current_kubernetes(name):
    for document in documents(f"base/{name}"):
        assert kubernetes_validate.validate(document, "1.37", strict=True)


def test_the_pods_are_confined():
    (container,) = pod()["containers"]
    assert pod()["securityContext"]["runAsNonRoot"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    rules = [rule for role in documents("base/rbac.yaml") for rule in role.get("rules", ())]
    assert not {"*", "secrets"} & {word for rule in rules for v in rule.values() for word in v}


def test_the_shipped_command_lines_and_settings_are_understood():
    unit = re.search(r"ExecStart=\S+ (.*)", (DEPLOY / "systemd/chainfit.service").read_text())[1]
    image = re.search(r"CMD (.*)", (DEPLOY / "Containerfile").read_text())[1]
    for name, *arguments in (pod()["containers"][0]["args"], unit.split(), json.loads(image)):
        given = get_command(app).commands[name].make_context(name, arguments).params
        assert given["kubernetes"] or given["chains"]
    assert load_settings(DEPLOY / "base/settings.yaml").policy == "adaptive"


@pytest.fixture
def exported(tmp_path):
    """The labels of each metric."""
    rig = Rig(tmp_path, host("h0", 4, bandwidth="1Gbps", capacity={"memory": "1Gi", "pods": 9}))
    rig.declare(small("web"))
    rig.run(3)
    samples = (s for family in rig.metrics.registry.collect() for s in family.samples)
    return {s.name: set(s.labels) for s in samples if not s.name.endswith("_created")}


def test_every_query_names_metrics_and_labels_that_exist(exported):
    panels = json.loads((DEPLOY / "monitoring/dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries += [r["expr"] for r in documents("monitoring/alerts.yaml")[0]["groups"][0]["rules"]]
    for query in queries:
        names = set(re.findall(r"chainfit_\w+", query))
        assert names and names <= exported.keys(), query
        grouped = re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query)))
        labels = {*grouped, *re.findall(r'(\w+)=~?"', query)} - {"job"}
        assert all(labels <= exported[name] for name in names), query


def test_every_metric_is_documented(exported):
    manual = (ROOT / "docs/monitoring.md").read_text()
    families = {re.sub("_(bucket|count|sum)$", "", name) for name in exported}
    assert [name for name in families if name.startswith("chainfit") and name not in manual] == []
