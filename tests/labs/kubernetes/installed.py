"""The controller as deploy/base installs it, run as processes under its ServiceAccount."""

import json
import re
from contextlib import contextmanager

import yaml

from chainfit_adapters.kubernetes.client.api import MADE, POD, SERVICE_CHAIN
from chainfit_adapters.kubernetes.controller.lease import HOME
from chainfit_adapters.transfer import ApiError
from tests.builders import ROOT
from tests.controller.process import controllers, write
from tests.labs.waiting import eventually

SETTINGS = {
    "controller": {"leaseDuration": "6s"},
    "kubernetes": {"requestTimeout": "5s", "downAfter": "1s"},
}


def install(cluster):
    """Returns a kubeconfig with the shipped rights."""
    namespace, cluster.namespace = cluster.namespace, HOME
    try:
        rendered = cluster.kubectl("kustomize", ROOT / "deploy/base")
        cluster.kubectl("apply", "-f", "-", stdin=rendered)
        # No container runs in the lab, so its pods would only take room.
        cluster.kubectl("delete", "deployment,lease", "--all")
        cluster.kubectl("wait", "--for=condition=Established", "crd/servicechains.chainfit.io")
        return cluster.kubeconfig_of("chainfit")
    finally:
        cluster.namespace = namespace


@contextmanager
def installed(cluster, folder, kubeconfig=None, **blocks):
    """Yields a function that starts a replica. `blocks` are laid over SETTINGS."""
    kubeconfig = kubeconfig or install(cluster)
    merged = {name: SETTINGS.get(name, {}) | blocks.get(name, {}) for name in SETTINGS | blocks}
    settings = write(folder / "settings.json", merged)
    source = ["--kubernetes", "--kubeconfig", kubeconfig, "--config", settings]
    try:
        with controllers(folder, *source) as start:
            yield start
    finally:
        _remove_resources(cluster)


def _remove_resources(cluster):
    for item in list(cluster.api.items(SERVICE_CHAIN)):
        try:
            cluster.api.delete(cluster.api.merge(item, {"metadata": {"finalizers": None}}))
        except ApiError as error:
            assert error.status == 404


def declare(cluster, *documents):
    cluster.kubectl("apply", "-f", "-", stdin=yaml.safe_dump_all(documents))


def statuses(cluster):
    """Of those resources whose status is about their present generation."""
    return {
        item["metadata"]["name"]: item["status"]
        for item in cluster.api.items(SERVICE_CHAIN, cluster.namespace)
        if item.get("status", {}).get("observedGeneration") == item["metadata"]["generation"]
    }


def reaches(cluster, name, phase):
    def status():
        found = statuses(cluster).get(name)
        return found if found and found["phase"] == phase else None

    return eventually(status)


def nothing_is_left(cluster):
    resources = list(cluster.api.items(SERVICE_CHAIN, cluster.namespace))
    return not resources and not any(cluster.ours(kind) for kind in (*MADE.values(), POD))


def writes(cluster):
    """How many the API server has been asked for, of the kinds that the controller may write."""
    kinds = "deployments|services|configmaps|servicechains|events|nodes"
    pattern = rf'apiserver_request_total{{.*resource="({kinds})".*verb="(?!GET|LIST|WATCH).*}} (.*)'
    counts = re.findall(pattern, cluster.kubectl("get", "--raw", "/metrics"))
    assert counts
    return sum(float(count) for _, count in counts)


def through(kubeconfig, port, folder):
    """The same rights, by way of another port."""
    config = json.loads(kubeconfig.read_text())
    config["clusters"][0]["cluster"]["server"] = f"https://127.0.0.1:{port}"
    return write(folder / "relayed.json", config)
