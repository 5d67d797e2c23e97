"""Proxies are chosen as kubectl chooses them."""

import json
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from chainfit import InputError, PlatformError
from chainfit_adapters.kubernetes.client.api import Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.client.proxy import proxy_for


@pytest.fixture(autouse=True)
def no_real_proxy(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


class Recorder(BaseHTTPRequestHandler):
    """Notes what it is asked, and forwards nothing."""

    def do_GET(self):
        self.server.asked.append((self.path, self.headers["Proxy-Authorization"]))
        self.send_response(200 if self.command == "GET" else 407)
        self.end_headers()
        self.wfile.write(b"{}")

    do_CONNECT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def recorder():
    with HTTPServer(("127.0.0.1", 0), Recorder) as server:
        server.asked = []
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def api(folder, cluster):
    config = {
        "current-context": "c",
        "contexts": [{"name": "c", "context": {"cluster": "c", "user": "u"}}],
        "clusters": [{"name": "c", "cluster": cluster}],
        "users": [{"name": "u", "user": {"token": "t"}}],
    }
    (folder / "config").write_text(json.dumps(config))
    return Api(Connection(folder / "config", None), timeout=0.1)


def test_proxy_url_applies_with_its_credentials_whatever_no_proxy_says(
    recorder, tmp_path, monkeypatch
):
    monkeypatch.setenv("NO_PROXY", "*")
    cluster = {
        "server": f"https://{recorder.address}",
        "proxy-url": f"http://ann:p%40ss@{recorder.address}",
    }
    with pytest.raises(PlatformError, match="407") as raised:
        api(tmp_path, cluster).call("GET", "/version")
    assert recorder.asked[0] == (recorder.address, f"Basic {b64encode(b'ann:p@ss').decode()}")
    assert "p%40ss" not in str(raised.value)


def test_a_loopback_server_is_reached_directly(recorder, tmp_path, monkeypatch):
    monkeypatch.setenv("HTTP_PROXY", f"http://{recorder.address}")
    api(tmp_path, {"server": f"http://{recorder.address}"}).call("GET", "/version")
    assert recorder.asked == [("/version", None)]


def test_the_environment_may_give_credentials_and_leave_out_the_scheme(monkeypatch):
    monkeypatch.setenv("https_proxy", "other.test")
    monkeypatch.setenv("HTTPS_PROXY", "a:b@proxy.test:3128")
    expected = ("http://proxy.test:3128", {"Proxy-Authorization": "Basic YTpi"})
    assert proxy_for("https://api.test", None) == expected
    assert proxy_for("http://api.test", None) is None


@pytest.mark.parametrize(
    ("no_proxy", "server", "is_direct"),
    [
        ("", "localhost:6443", True),
        ("", "[::1]:6443", True),
        ("*", "api.corp.test", True),
        ("other.test, CORP.test", "api.corp.test", True),
        ("corp.test", "corp.test", True),
        ("corp.test", "notcorp.test", False),
        (".corp.test", "corp.test", False),
        ("*.corp.test", "api.corp.test", True),
        ("corp.test:443", "corp.test", True),
        ("corp.test:443", "corp.test:6443", False),
        ("192.0.2.0/24", "192.0.2.7:6443", True),
        ("192.0.2.0/24", "198.51.100.7", False),
        ("2001:db8::/32", "[2001:db8::1]", True),
        ("[2001:db8::1]:6443", "[2001:db8::1]:6443", True),
        (",", "api.corp.test", False),
    ],
)
def test_no_proxy(monkeypatch, no_proxy, server, is_direct):
    monkeypatch.setenv("HTTPS_PROXY", "http://proxy.test")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert (proxy_for(f"https://{server}", None) is None) == is_direct


@pytest.mark.parametrize(
    "url", ["ftp://a:secret@x", "secret", "http://a:secret@x:y", "http://[", 5]
)
def test_a_bad_proxy_url_is_bad_input_and_keeps_its_password(tmp_path, url):
    with pytest.raises(InputError, match="proxy-url") as raised:
        api(tmp_path, {"server": "https://127.0.0.1:1", "proxy-url": url})
    assert "secret" not in str(raised.value)
