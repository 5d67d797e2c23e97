"""`controller.requestNodes`. The test plays the node autoscaler: it adds nodes for pending pods."""

import pytest

from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD
from chainfit_adapters.kubernetes.controller.lease import HOME
from chainfit_adapters.kubernetes.controller.placeholders import OWNER
from chainfit_adapters.kubernetes.objects import condition
from tests.builders import ROOT, chain_document, function
from tests.labs.kubernetes.installed import declare, installed, reaches
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

PRIORITY_CLASS = ROOT / "deploy/components/placeholders/priorityclass.yaml"
TAINT = {"key": "pool", "value": "nfv", "effect": "NoSchedule"}


def placeholders(cluster, kind):
    return list(cluster.api.items(kind, HOME, labelSelector=OWNER))


def unschedulable(cluster):
    """What a node autoscaler looks for."""
    pods = placeholders(cluster, POD)
    return [p for p in pods if condition(p, "PodScheduled").get("reason") == "Unschedulable"]


def test_a_rejected_chain_asks_for_nodes_and_takes_the_place_of_its_placeholders(cluster, tmp_path):
    cluster.add_node("plain", cpu=4)
    firewall = function("firewall", 2, minInstances=2, spread="host", hostSelector={"pool": "nfv"})
    web = chain_document("web", firewall, kubernetes={"tolerations": [TAINT]})
    cluster.kubectl("delete", "--ignore-not-found", "-f", PRIORITY_CLASS)
    with installed(cluster, tmp_path, controller={"requestNodes": True}) as start:
        controller = start()
        declare(cluster, web)
        reaches(cluster, "web", "Rejected")
        eventually(lambda: controller.said("there is no PriorityClass"))
        cluster.kubectl("apply", "-f", PRIORITY_CLASS)
        eventually(lambda: len(unschedulable(cluster)) == 2)
        for pod in unschedulable(cluster):
            assert pod["spec"]["containers"][0]["resources"]["requests"] == {"cpu": "1"}

        # One node has the room for both, but they must be apart.
        cluster.add_node("new-1", cpu=2, labels={"pool": "nfv"}, taints=[TAINT])
        eventually(lambda: len(unschedulable(cluster)) == 1)
        cluster.add_node("new-2", cpu=1, labels={"pool": "nfv"}, taints=[TAINT])
        reaches(cluster, "web", "Running")
        assert set(cluster.running().values()) == {"new-1", "new-2"}
        eventually(lambda: not placeholders(cluster, DEPLOYMENT) + placeholders(cluster, POD))
        assert not controller.said("forbidden")
