"""What the lab's API server cannot be made to do, played by a small one of our own."""

import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from chainfit.adapter import Source
from chainfit.errors import InputError, PlatformError
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.adapter import connect
from chainfit_adapters.kubernetes.objects import timestamp
from tests.adapters.kubernetes.samples import node

NODES = "/api/v1/nodes"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        self.server.calls.append((address.path, dict(parse_qsl(address.query)), self.headers))
        script = self.server.answers.get(address.path)
        status, body, *headers = script.pop(0) if script else (200, {"items": []})
        self.send_response(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def no_real_configuration(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)


def write_kubeconfig(file, port, token="first", context="lab"):
    config = {
        "current-context": context,
        "contexts": [
            {"name": context, "context": {"cluster": "c", "user": "u", "namespace": context}}
        ],
        "clusters": [{"name": "c", "cluster": {"server": f"http://127.0.0.1:{port}"}}],
        "users": [{"name": "u", "user": {"token": token}}],
    }
    file.write_text(json.dumps(config))
    return file


@pytest.fixture
def server(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.answers, running.calls = {}, []
        running.kubeconfig = write_kubeconfig(tmp_path / "config", running.server_port)
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield running
        running.shutdown()


def adapter(kubeconfig, **settings):
    return connect(Source("kubernetes", kubeconfig=kubeconfig), Settings.model_validate(settings))


def page(*names, then=None):
    return 200, {"metadata": {"continue": then}, "items": [node(name) for name in names]}


def hosts(server):
    return list(adapter(server.kubeconfig).observe().substrate.host_named)


def test_lists_are_paged_past_empty_pages(server):
    server.answers[NODES] = [page("a", then="1"), page(then="2"), page("b")]
    assert hosts(server) == ["a", "b"]
    queries = [query for path, query, _ in server.calls if path == NODES]
    assert [query.get("continue") for query in queries] == [None, "1", "2"]
    assert all("limit" in query and "resourceVersion" not in query for query in queries)


def test_an_expired_list_is_read_anew(server):
    server.answers[NODES] = [page("gone", then="1"), (410, {"message": "too old"}), page("b")]
    assert hosts(server) == ["b"]


def test_retry_after_is_honoured(server, monkeypatch):
    monkeypatch.setattr(time, "sleep", (pauses := []).append)
    server.answers[NODES] = [(429, b"", ("Retry-After", "7")), (503, b""), page("a")]
    assert hosts(server) == ["a"]
    assert pauses[0] == 7


def test_an_internal_error_is_retried_but_not_for_ever(server, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)
    failure = (500, {"message": "etcdserver: leader changed"})
    server.answers[NODES] = [failure, page("a"), *[failure] * 9]
    assert hosts(server) == ["a"]
    with pytest.raises(PlatformError, match="leader changed"):
        hosts(server)


def test_a_wait_beyond_the_timeout_is_left_to_the_caller(server):
    server.answers[NODES] = [(429, {"message": "slow down"}, ("Retry-After", "600"))]
    with pytest.raises(PlatformError, match="slow down") as raised:
        hosts(server)
    assert raised.value.retry_after == 600


def test_refused_credentials_are_read_anew_once(server):
    connected = adapter(server.kubeconfig)
    write_kubeconfig(server.kubeconfig, server.server_port, token="second")
    server.answers[NODES] = [(401, {}), page("a"), (401, {}), (401, {})]
    connected.observe()
    assert [call[2]["Authorization"] for call in server.calls[:2]] == [
        "Bearer first",
        "Bearer second",
    ]
    with pytest.raises(PlatformError, match="does not accept the credentials"):
        connected.observe()


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ((200, b"<html>"), "not a Kubernetes API server"),
        ((200, {"status": "ok"}), "not a Kubernetes API server"),
        ((302, b"", ("Location", "/login")), "HTTP 302"),
        ((403, {"message": "nodes is forbidden"}), "nodes is forbidden"),
        (page("a", then="same"), "repeats a page"),
    ],
)
def test_a_wrong_answer_gets_one_clear_message(server, answer, said):
    server.answers[NODES] = [answer] * 3
    with pytest.raises(PlatformError, match=said):
        hosts(server)


def test_a_silent_server_does_not_hang_us(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        kubeconfig = write_kubeconfig(tmp_path / "config", mute.getsockname()[1])
        with pytest.raises(PlatformError, match=r"cannot reach Kubernetes.*timed out"):
            adapter(kubeconfig, kubernetes={"requestTimeout": "100ms"}).observe()


def test_fresh_node_metrics_raise_usage_and_their_absence_is_a_warning(server):
    def metrics(name, age):
        usage = {"cpu": "2500000000n", "memory": "1024Ki"}
        return {
            "metadata": {"name": name},
            "timestamp": timestamp(time.time() - age),
            "usage": usage,
        }

    server.answers[NODES] = [page("a", "b")] * 2
    readings = {"items": [metrics("a", 10), metrics("b", 3600)]}
    server.answers["/apis/metrics.k8s.io/v1beta1/nodes"] = [(200, readings), (404, b"")]
    connected = adapter(server.kubeconfig, load={"metricsApi": True})
    snapshot = connected.observe()
    assert snapshot.usage == {"a": {"cpu": 2500, "memory": 2**20}, "b": {}}
    assert "no fresh load for b" in snapshot.warnings[0]
    assert "no load from metrics.k8s.io" in connected.observe().warnings[0]


def test_the_first_file_of_kubeconfig_chooses_the_context(server, tmp_path, monkeypatch):
    files = [write_kubeconfig(tmp_path / name, server.server_port, context=name) for name in "ab"]
    (tmp_path / "empty").touch()
    monkeypatch.setenv("KUBECONFIG", ":".join(map(str, [tmp_path / "empty", *files])))
    assert adapter(None).namespace == "a"
    assert connect(Source("kubernetes", context="b"), Settings()).namespace == "b"
    with pytest.raises(InputError, match="choose from a, b"):
        connect(Source("kubernetes", context="production"), Settings())


@pytest.mark.parametrize("content", ["token: [hunter2", "hunter2", "{}", "users: hunter2"])
def test_a_broken_kubeconfig_is_bad_input_and_keeps_its_secrets(tmp_path, content):
    (tmp_path / "config").write_text(content)
    with pytest.raises(InputError) as raised:
        adapter(tmp_path / "config")
    assert "hunter2" not in str(raised.value)


def test_no_configuration_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="no Kubernetes configuration found"):
        adapter(None)
    with pytest.raises(InputError, match="no such kubeconfig"):
        adapter(tmp_path / "absent")
