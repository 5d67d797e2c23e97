"""Routine operations fail no request of a steady stream through a split chain."""

from collections import Counter

import pytest
import yaml

from chainfit_adapters.kubernetes.client.api import POD
from tests.labs.nodes.chains import (
    SETTINGS,
    await_settled,
    deploy,
    has_only_ready_pods,
    split_relay,
)
from tests.labs.nodes.cluster import NODES, PATIENCE
from tests.labs.nodes.images import NGINX, SOCAT
from tests.labs.nodes.oci import full_name
from tests.labs.nodes.traffic import lossless
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


@pytest.fixture
def entry(nodes):
    """The address of a split chain that the controller runs."""
    nodes.install(settings=SETTINGS)
    return deploy(nodes, split_relay())


def hosts(nodes):
    """Those with a pod of the chain, ready or not."""
    return {pod["spec"].get("nodeName") for pod in nodes.ours(POD).values()}


def busiest_host(nodes):
    return Counter(nodes.running().values()).most_common(1)[0][0]


def test_an_upgrade_of_every_image(nodes, entry):
    for node in NODES:
        for image in map(full_name, (SOCAT, NGINX)):
            nodes.containerd(node, "images", "tag", "--force", image, f"{image}-next")
    upgraded = split_relay()
    for function in upgraded["spec"]["functions"]:
        function["image"] += "-next"
    with lossless(entry):
        deploy(nodes, upgraded)
    images = [pod["spec"]["containers"][0]["image"] for pod in nodes.ours(POD).values()]
    assert [image.endswith("-next") for image in images] == [True] * 4


def test_scaling_out_and_in(nodes, entry):
    with lossless(entry):
        deploy(nodes, split_relay((3, 2, 2)))
        assert len(nodes.running()) == 7
        deploy(nodes, split_relay((2, 1, 1)))
        assert len(nodes.running()) == 4


def test_kubectl_drain_of_every_node_in_turn(nodes, entry):
    with lossless(entry):
        for node in NODES:
            flags = ["--ignore-daemonsets", "--delete-emptydir-data", f"--timeout={PATIENCE}s"]
            nodes.kubectl("drain", node, *flags)
            assert node not in hosts(nodes)
            nodes.kubectl("uncordon", node)
        await_settled(nodes)


def test_killing_the_leader_in_the_middle_of_a_move(nodes, entry):
    leader = nodes.leader()
    container = leader["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    leaving = busiest_host(nodes)
    before = nodes.ours(POD).keys()
    with lossless(entry):
        nodes.kubectl("cordon", leaving)
        eventually(lambda: nodes.ours(POD).keys() - before, pause=0.1)
        nodes.containerd(leader["spec"]["nodeName"], "tasks", "kill", "--signal=KILL", container)
        assert leaving in hosts(nodes), "the move had ended before the kill"
        eventually(lambda: leaving not in hosts(nodes), PATIENCE, pause=0.5)
        await_settled(nodes)
    assert len(nodes.running()) == 4


def test_consolidating_and_draining_from_the_command_line(nodes, tmp_path):
    # The controller's own pods would keep their nodes from being emptied.
    nodes.stop_controller()
    chain = split_relay((1, 1, 1))
    chain["spec"]["functions"][0] |= {"cpu": "1400m", "maxInstances": 2}
    chain["spec"]["functions"][1] |= {"cpu": "700m"}
    (tmp_path / "chain.yaml").write_text(yaml.safe_dump(chain))
    # While others leave one CPU on each node, the chain has to split and to use them all.
    for node in NODES:
        nodes.start_pod(f"other-on-{node}", node, resources={"requests": {"cpu": "3"}})
    nodes.chainfit("apply", tmp_path / "chain.yaml")
    nodes.kubectl("delete", "pod", *(f"other-on-{node}" for node in NODES))
    assert (len(nodes.running()), len(hosts(nodes))) == (4, 3)

    with lossless(nodes.address_of("tcp-relay-entry-0")):
        nodes.chainfit("consolidate", "--apply")
        eventually(lambda: has_only_ready_pods(nodes), pause=0.5)
        (packed,) = hosts(nodes)
        nodes.chainfit("drain", packed, "--apply")
        eventually(lambda: has_only_ready_pods(nodes), pause=0.5)
    assert packed not in hosts(nodes)
    assert len(nodes.running()) == 4
