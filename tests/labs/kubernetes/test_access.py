"""Rights, tokens and lists, against the real API server."""

import base64
import json
from urllib.parse import urlsplit

import pytest

from chainfit.adapter import Source
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.adapter import connect
from chainfit_adapters.kubernetes.client import api, connection
from tests.adapters.kubernetes.samples import function
from tests.labs.kubernetes.steps import chain, written
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

READ = "nodes,pods,services,configmaps,deployments.apps,poddisruptionbudgets.policy"
WRITE = "services,configmaps,deployments.apps"


def grant(cluster, account, scope, verbs, resources):
    """`scope` is clusterrole or role."""
    name, subject = f"{cluster.namespace}-{scope}", f"{cluster.namespace}:{account}"
    cluster.kubectl("create", scope, name, f"--verb={verbs}", f"--resource={resources}")
    cluster.kubectl(
        "create", f"{scope}binding", name, f"--{scope}={name}", "--serviceaccount", subject
    )
    attributes = {
        "verb": verbs.split(",")[0],
        "resource": "services",
        "namespace": cluster.namespace,
    }
    review = {
        "spec": {"user": f"system:serviceaccount:{subject}", "resourceAttributes": attributes}
    }
    path = "/apis/authorization.k8s.io/v1/subjectaccessreviews"
    eventually(lambda: cluster.api.call("POST", path, body=review)["status"]["allowed"])


def test_the_documented_rights_suffice_and_a_missing_one_is_named(cluster, tmp_path):
    cluster.add_node("n1")
    file, limited = (
        written(tmp_path, chain(cluster, function("a"))),
        cluster.kubeconfig_of("default"),
    )
    refused = cluster.chainfit("plan", file, kubeconfig=limited, status=1)
    assert 'cannot list resource "nodes"' in " ".join(refused.stderr.split())

    grant(cluster, "default", "clusterrole", "list", READ)
    cluster.chainfit("plan", file, kubeconfig=limited)
    cluster.chainfit("apply", file, kubeconfig=limited, status=1)
    assert cluster.versions() == {}

    grant(cluster, "default", "role", "get,create,patch,delete", WRITE)
    cluster.chainfit("apply", file, kubeconfig=limited)
    assert cluster.running() == {"web-a-0": "n1"}
    cluster.chainfit("delete", "web", kubeconfig=limited)
    assert cluster.versions() == {}


def test_in_a_pod_the_service_account_is_used_and_its_token_renewed(cluster, tmp_path, monkeypatch):
    cluster.add_node("n1")
    grant(cluster, "default", "clusterrole", "list", READ)
    config = json.loads(cluster.kubeconfig_of("default").read_text())
    server = config["clusters"][0]["cluster"]
    (tmp_path / "ca.crt").write_bytes(base64.b64decode(server["certificate-authority-data"]))
    (tmp_path / "namespace").write_text("own")
    (tmp_path / "token").write_text("expired")
    monkeypatch.setattr(connection, "SERVICE_ACCOUNT", tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
    monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(urlsplit(server["server"]).port))

    adapter = connect(Source("kubernetes"), Settings())
    (tmp_path / "token").write_text(config["users"][0]["user"]["token"])
    assert (adapter.namespace, list(adapter.observe().substrate.host_named)) == ("own", ["n1"])


def test_small_pages_give_the_same_snapshot(cluster, monkeypatch):
    for i in range(5):
        cluster.add_node(f"n{i}", rack="a", used=f"{i + 1}00m")
    whole = cluster.adapter().observe()
    monkeypatch.setattr(api, "PAGE_SIZE", 2)
    assert len(list(cluster.api.pages(api.NODE))) == 3
    assert cluster.adapter().observe() == whole
    assert [host.used["cpu"] for host in whole.substrate.hosts] == [100, 200, 300, 400, 500]
