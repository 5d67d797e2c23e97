"""`chainfit plan -o kubernetes | kubectl apply -f -`"""

import json
from pathlib import Path

import pytest

from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, SERVICE
from tests.adapters.kubernetes.samples import function, variables
from tests.labs.kubernetes.steps import applied, chain, planned, written
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

EXAMPLES = Path(__file__).parents[3] / "examples"


def through_kubectl(cluster, *files):
    chains = json.loads(cluster.chainfit("plan", *files, "-o", "json").stdout)["chains"]
    manifests = cluster.chainfit("plan", *files, "-o", "kubernetes").stdout
    cluster.kubectl("apply", "-f", "-", stdin=manifests)
    hosts = {i["name"]: i["host"] for entry in chains for i in entry["instances"]}
    eventually(lambda: hosts.items() <= cluster.running().items())
    return chains, manifests


def test_a_chain_that_fits_nowhere_whole_runs_as_planned_and_stays(cluster, tmp_path):
    for i in range(8):
        cluster.add_node(f"node-{i}", cpu=16, rack=f"rack-{i % 2}", used="14400m")
    example = EXAMPLES / "web-shield.yaml"
    cluster.chainfit("plan", example, "--policy", "baseline", status=3)
    (first,), manifests = through_kubectl(cluster, example)
    assert len(first["instances"]) > len(first["stages"])
    pods, versions = cluster.pod_ids(), cluster.versions()

    assert cluster.chainfit("plan", example, "-o", "kubernetes").stdout == manifests
    cluster.chainfit("apply", example)
    assert (cluster.pod_ids(), cluster.versions()) == (pods, versions)

    dump = tmp_path / "dump.yaml"
    dump.write_text(cluster.kubectl("get", "nodes,pods,deployments", "-A", "-o", "yaml"))
    offline = cluster.offline("plan", example, "--inventory", dump, "-o", "kubernetes")
    assert offline.stdout == manifests

    cluster.chainfit("delete", "web-shield")
    assert (cluster.versions(), cluster.running()) == ({}, {})


def test_the_examples_for_kubernetes_are_accepted_and_scheduled(cluster):
    devices = {"hugepages-1Gi": "8Gi", "intel.com/sriov_n3": 1, "intel.com/sriov_n6": 1}
    taint = {"key": "example.com/user-plane", "effect": "NoSchedule"}
    for name in ("nic-1", "nic-2"):
        cluster.add_node(name, cpu=16, labels={"sriov": "true"}, taints=[taint], **devices)
    cluster.add_node("plain", cpu=2)
    through_kubectl(cluster, EXAMPLES / "tcp-relay.yaml", EXAMPLES / "mobile-user-plane.yaml")
    running = cluster.running()
    assert {running["user-plane-upf-0"], running["user-plane-upf-1"]} == {"nic-1", "nic-2"}
    assert {host for name, host in running.items() if name.startswith("tcp-relay")} == {"plain"}
    assert cluster.ready_pods()["user-plane-upf-0"]["status"]["qosClass"] == "Guaranteed"
    snapshot = cluster.adapter().observe()
    assert [placement.ready for placement in snapshot.chains] == [True, True]
    assert cluster.reached_through("tcp-relay-gate-1next") == {"tcp-relay-relay-0"}


def test_apply_prunes_what_kubectl_leaves_and_removes_the_fields_it_set(cluster, tmp_path):
    cluster.add_node("n1", cpu=16)
    debug = {"env": [{"name": "DEBUG", "value": "1"}], "ports": [{"containerPort": 81}]}
    for count in (2, 1):
        subject = chain(cluster, function("a", minInstances=count, kubernetes=debug))
        through_kubectl(cluster, written(tmp_path, subject))
    assert "is left over" in cluster.adapter().observe().warnings[0]
    assert planned(cluster, subject).change == "repaired"

    applied(cluster, chain(cluster, function("a")))
    deployments = cluster.ours(DEPLOYMENT)
    assert list(deployments) == ["web-a-0"]
    assert "DEBUG" not in variables(deployments["web-a-0"])
    assert {p["port"] for p in cluster.ours(SERVICE)["web-entry-0"]["spec"]["ports"]} == {8080}
    assert cluster.adapter().observe().warnings == ()


def test_text_stays_text(cluster, tmp_path):
    cluster.add_node("1e3", cpu=8)
    texts = ["y", "off", "0o7", "1_000", "12e345", "~", "2001-01-01", "a: b\n---\n", "=", "é\u2028"]
    options = {"args": texts, "env": [{"name": "N", "value": "010"}]}
    subject = chain(cluster, function("n", kubernetes=options), function("0x1f"), name="no")
    through_kubectl(cluster, written(tmp_path, subject))
    assert cluster.ready_pods()["no-n-0"]["spec"]["containers"][0]["args"] == texts
    assert planned(cluster, subject).change == "unchanged"
