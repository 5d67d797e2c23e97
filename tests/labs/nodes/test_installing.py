"""Upgrading, removing and installing chainfit restart no chain's pod and fail no request."""

import json
from contextlib import contextmanager
from functools import partial

import pytest

from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD, SERVICE_CHAIN
from chainfit_adapters.kubernetes.controller.lease import HOME
from chainfit_adapters.kubernetes.controller.uninstalling import DEFINITION, DEFINITION_NAME
from tests.builders import ROOT
from tests.labs.clients import client
from tests.labs.kubernetes.cluster import NAMESPACE
from tests.labs.nodes.chains import SETTINGS, await_settled, deploy, example, split_relay, status_of
from tests.labs.nodes.cluster import PATIENCE
from tests.labs.nodes.images import run
from tests.labs.nodes.traffic import lossless
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.nodes]

RELEASE = "f9fd523"
"""The commit of 0.1.0."""


@contextmanager
def undisturbed(nodes, entry):
    pods = nodes.pod_ids()
    with lossless(entry):
        yield
    assert nodes.pod_ids() == pods
    assert len(nodes.ours(POD)) == len(pods)


def test_an_upgrade_from_the_last_release(nodes, tmp_path):
    run("tar", "-x", "-C", tmp_path, input=run("git", "-C", ROOT, "archive", RELEASE))
    nodes.install(settings=SETTINGS, source=tmp_path)
    entry = deploy(nodes, split_relay())
    with undisturbed(nodes, entry):
        nodes.install(settings=SETTINGS)
        # The release did not report health, so the new controller has looked at the chain.
        eventually(lambda: status_of(nodes, "tcp-relay").get("health") == "healthy", pause=0.5)
        await_settled(nodes)


def delete_everything(nodes):
    """As `kubectl delete -k` does. Returns once no controller is left."""
    nodes.kubectl(
        "-n",
        HOME,
        "delete",
        "-k",
        nodes.write_overlay(["agent"]),
        "--wait=false",
        "--ignore-not-found",
    )
    eventually(lambda: not nodes.api.get(NAMESPACE, "", HOME), PATIENCE, pause=0.5)


def test_deleting_everything_and_installing_again(nodes):
    nodes.install(settings=SETTINGS)
    entry = deploy(nodes, split_relay())
    with undisturbed(nodes, entry):
        # With the controller away, the deletion of the chains is left for the next one to find.
        nodes.stop_controller()
        delete_everything(nodes)
        nodes.kubectl("-n", HOME, "apply", "-k", nodes.write_overlay(settings=SETTINGS))
        eventually(lambda: not nodes.api.get(DEFINITION, "", DEFINITION_NAME), PATIENCE, pause=0.5)
        nodes.install(settings=SETTINGS)
        deploy(nodes, split_relay())
    nodes.kubectl("delete", "servicechain", "tcp-relay", f"--timeout={PATIENCE}s")
    assert not nodes.ours(DEPLOYMENT)


def test_helm_installs_upgrades_and_uninstalls(nodes):
    delete_everything(nodes)
    tag = nodes.chainfit_image().partition(":")[2]
    values = {"image": {"tag": tag}, "controller": {"replicas": 1}, "agent": {"enabled": True}}
    helm = partial(run, client("helm"), "--kubeconfig", nodes.kubeconfig, "-n", HOME)
    chart = ("chainfit", ROOT / "deploy/helm", "--values=-")
    helm("install", *chart, "--create-namespace", input=json.dumps(values).encode())
    try:
        nodes.await_rollout()
        first = nodes.leader()["metadata"]["name"]
        with undisturbed(nodes, deploy(nodes, split_relay())):
            helm("upgrade", *chart, input=json.dumps(values | {"settings": SETTINGS}).encode())
            nodes.await_rollout()
            assert nodes.leader()["metadata"]["name"] != first
            helm("uninstall", "chainfit")
            eventually(lambda: not list(nodes.api.items(POD, HOME)), PATIENCE, pause=0.5)
    finally:
        helm("uninstall", "chainfit", "--ignore-not-found")
    assert status_of(nodes, "tcp-relay")["phase"] == "Running"

    # With no controller left, a new chain must not look ready to a GitOps tool.
    nodes.apply(example("balanced-web"))
    unseen = nodes.api.get(SERVICE_CHAIN, nodes.namespace, "balanced-web")
    assert unseen["status"] == {"observedGeneration": -1}
