import json
from pathlib import Path

import pytest
from kubernetes_validate import latest_version, validate

from chainfit.planner import plan
from tests.adapters.kubernetes.samples import (
    chain,
    function,
    named,
    node,
    observed,
    pod_of,
    rendered,
)

STORED = Path(__file__).parents[2] / "stored/kubernetes-objects-1.json"
ACTION = {"sleep": {"seconds": 5}}
COMMAND = {"exec": {"command": ["sleep", "5"]}}


def node_at(version):
    made = node(version, cpu=16)
    made["status"]["nodeInfo"] = {"kubeletVersion": version}
    return made


def hook_of(deployment):
    main = deployment["spec"]["template"]["spec"]["containers"][0]
    return main.get("lifecycle", {}).get("preStop")


def deployment_on(versions, complete=True, **pod):
    subject = chain(function("a", kubernetes={"podTemplate": {"spec": pod}}))
    snapshot = observed(map(node_at, versions), complete=complete)
    return named(rendered(plan(snapshot, [subject])), "Deployment")["web-a-0"]


@pytest.mark.parametrize(
    ("versions", "hook"),
    [(["v1.30.0"], ACTION), (["v1.34.1-eks-1"], ACTION), (["v1.31.0", "v1.29.9"], COMMAND)],
)
def test_the_kubelet_sleeps_where_it_can(versions, hook):
    deployment = deployment_on(versions)
    assert hook_of(deployment) == hook
    assert validate(deployment, latest_version(), strict=True)


@pytest.mark.parametrize(("grace", "hook"), [(4, {"sleep": {"seconds": 2}}), (0, None)])
def test_the_hook_fits_into_the_grace_period(grace, hook):
    assert hook_of(deployment_on(["v1.34.0"], terminationGracePeriodSeconds=grace)) == hook


def test_the_owners_hook_is_kept():
    own = {"httpGet": {"path": "/quit", "port": 80}}
    containers = [{"name": "function", "lifecycle": {"preStop": own}}]
    assert hook_of(deployment_on(["v1.34.0"], containers=containers)) == own


def test_no_hook_is_added_without_a_view_of_what_runs():
    assert hook_of(deployment_on(["v1.34.0"], complete=False)) is None


def test_what_the_first_release_deployed_is_rendered_with_the_same_pods():
    stored = json.loads(STORED.read_text())
    for item in stored:
        item["metadata"]["namespace"] = "edge"
    deployments = named(stored, "Deployment")
    snapshot = observed(
        [node("n1", 16), *stored, *map(pod_of, deployments.values())], complete=True
    )
    again = plan(snapshot, [placement.chain for placement in snapshot.chains])
    assert [decision.change for decision in again.decisions] == ["unchanged"] * 4
    specs = {name: item["spec"] for name, item in named(rendered(again), "Deployment").items()}
    assert specs == {name: item["spec"] for name, item in deployments.items()}
