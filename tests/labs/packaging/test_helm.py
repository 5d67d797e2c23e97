"""The Helm chart installs what the Kustomize base does."""

import json
import os
import re
import subprocess
import tomllib

import pytest
import yaml

from chainfit import load_settings
from tests.builders import ROOT
from tests.labs.clients import client

pytestmark = pytest.mark.lab

CHART = ROOT / "deploy/helm"
COMPONENTS = {"agent": "agent", "placeholders": "placeholders", "servicemonitor": "serviceMonitor"}


def by_name(text):
    """The digest in the settings' name is each tool's own, and so is the layout of their text."""
    text = re.sub(r"chainfit-settings-\w{10}", "chainfit-settings", text)
    found = {(o["kind"], o["metadata"]["name"]): o for o in yaml.safe_load_all(text) if o}
    data = found["ConfigMap", "chainfit-settings"]["data"]
    data["settings.yaml"] = yaml.safe_load(data["settings.yaml"])
    return found


def helm(*arguments, stdin=None):
    command = [client("helm"), f"--kubeconfig={os.devnull}", *arguments]
    return subprocess.run(command, input=stdin, capture_output=True, text=True, check=True).stdout


def rendered(values=None, namespace="chainfit-system", chart=CHART):
    given = json.dumps(values or {})
    return helm("template", "chainfit", chart, "-n", namespace, "--values=-", stdin=given)


def kustomized(folder, components):
    deploy = os.path.relpath(ROOT / "deploy", folder)
    overlay = {
        "resources": [f"{deploy}/base"],
        "components": [f"{deploy}/components/{name}" for name in components],
    }
    (folder / "kustomization.yaml").write_text(json.dumps(overlay))
    return subprocess.check_output([client("kubectl"), "kustomize", folder], text=True)


@pytest.mark.parametrize("components", [[], list(COMPONENTS)], ids=["base", "all components"])
def test_it_renders_the_objects_of_the_base(tmp_path, components):
    expected = by_name(kustomized(tmp_path, components))
    del expected["Namespace", "chainfit-system"]
    found = by_name(rendered({COMPONENTS[name]: {"enabled": True} for name in components}))
    definition = found["CustomResourceDefinition", "servicechains.chainfit.io"]
    assert definition["metadata"].pop("annotations") == {"helm.sh/resource-policy": "keep"}
    assert found == expected


def test_every_component_has_a_switch():
    assert {folder.name for folder in (ROOT / "deploy/components").iterdir()} == COMPONENTS.keys()


def test_values_reach_the_pod_and_nothing_stays_in_the_default_namespace():
    controller = {
        "replicas": 0,
        "resources": {"limits": {"memory": "4Gi"}},
        "nodeSelector": {"infra": "true"},
        "tolerations": [{"operator": "Exists"}],
        "priorityClassName": "high",
    }
    values = {
        "image": {"repository": "registry.example.com/chainfit", "tag": "2.0"},
        "imagePullSecrets": [{"name": "registry"}],
        "controller": controller,
    }
    values |= {key: {"enabled": True} for key in COMPONENTS.values()}
    values["agent"]["nodeSelector"] = {"edge": "true"}
    text = rendered(values, "sfc")
    agent = by_name(text)["DaemonSet", "chainfit-agent"]["spec"]["template"]["spec"]
    assert agent["nodeSelector"] == {"kubernetes.io/os": "linux", "edge": "true"}
    assert "chainfit-system" not in text
    assert "chainfit:0.1.0" not in text
    deployment = by_name(text)["Deployment", "chainfit"]["spec"]
    pod = deployment["template"]["spec"]
    assert deployment["replicas"] == 0
    assert pod["imagePullSecrets"] == values["imagePullSecrets"]
    for field in ("nodeSelector", "tolerations", "priorityClassName"):
        assert pod[field] == controller[field]
    (container,) = pod["containers"]
    assert container["image"] == "registry.example.com/chainfit:2.0"
    assert container["resources"]["limits"] == {"memory": "4Gi"}
    assert container["resources"]["requests"]


def test_settings_stay_text_and_a_change_restarts_the_controller(tmp_path):
    name = 'a: "b" {{ .Release.Name }} --- #'
    text = rendered({"settings": {"controller": {"name": name}}})
    settings = by_name(text)["ConfigMap", "chainfit-settings"]["data"]["settings.yaml"]
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    assert load_settings(tmp_path / "settings.json").controller.name == name
    (mounted,) = set(re.findall(r"chainfit-settings-\w+", text))
    assert mounted not in rendered()


def test_a_misspelt_value_is_refused():
    with pytest.raises(subprocess.CalledProcessError) as refusal:
        rendered({"controller": {"replica": 1}})
    assert "replica" in refusal.value.stderr


def test_the_packaged_chart_needs_no_checkout(tmp_path):
    helm("package", CHART, "--destination", tmp_path)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    text = rendered(chart=tmp_path / f"chainfit-{version}.tgz")
    assert by_name(text) == by_name(rendered())
    assert f"image: chainfit:{version}" in text
