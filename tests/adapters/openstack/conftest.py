"""A scripted cloud on loopback."""

import json
import os
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from chainfit_adapters.openstack.client import api as api_module
from chainfit_adapters.openstack.client.api import Api, open_connection

VERSION = {"id": "v2.1", "status": "CURRENT", "min_version": "1.0", "version": "2.104"}


class Scripted(BaseHTTPRequestHandler):
    """Answers a path with the next of its answers; the last one repeats."""

    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path.rstrip("/") == "":
            answer = {"versions": [VERSION | {"links": [{"rel": "self", "href": self.server.url}]}]}
        else:
            self.server.asked.append(self.path)
            answers = self.server.script[self.path.removeprefix("/v2.0")]
            answer = answers.pop(0) if len(answers) > 1 else answers[0]
        if answer == "silence":
            self.server.done.wait(30)
            return
        status, headers, body = answer if isinstance(answer, tuple) else (200, {}, answer)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

    do_POST = do_GET

    def log_message(self, *arguments):
        pass


@pytest.fixture
def clouds(tmp_path, monkeypatch):
    """The only configuration that can be found."""
    for name in [name for name in os.environ if name.startswith("OS_")]:
        monkeypatch.delenv(name)
    for name in ("CLIENT_CONFIG", "CLIENT_SECURE"):
        (tmp_path / f"{name}.yaml").write_text("clouds: {}")
        monkeypatch.setenv(f"OS_{name}_FILE", str(tmp_path / f"{name}.yaml"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr("openstack.config.loader.CONFIG_FILES", [])
    return tmp_path / "CLIENT_CONFIG.yaml"


@pytest.fixture
def cloud(clouds, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.script, server.asked, server.pauses, server.done = {}, [], [], threading.Event()
        clock = SimpleNamespace(sleep=server.pauses.append, time=time.time)
        monkeypatch.setattr(api_module, "time", clock)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()

        def connect(timeout=30):
            entry = {"auth_type": "none", "auth": {"endpoint": server.url}, "api_timeout": timeout}
            clouds.write_text(json.dumps({"clouds": {"scripted": entry}}))
            return closing(Api(open_connection("scripted")))

        server.connect = connect
        try:
            with connect() as server.api:
                yield server
        finally:
            server.done.set()
            server.shutdown()
