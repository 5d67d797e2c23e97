import json
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from pydantic import ValidationError

from chainfit.model.load import LoadSettings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.load import Reading, with_measured_load

METRICS_API = LoadSettings.model_validate({"metricsApi": True})


def cluster(*names):
    return Snapshot(Substrate(tuple(Host(name, {"cpu": 4000}, {"cpu": 1000}) for name in names)))


def usage_after(snapshot, readings):
    meter = [Reading(host, "cpu", cpu) for host, cpu in readings.items()].copy
    loaded = with_measured_load(snapshot, METRICS_API, meter)
    return {host: usage["cpu"] for host, usage in loaded.usage.items()}


def test_without_a_source_nothing_changes():
    snapshot = cluster("a")
    assert with_measured_load(snapshot, LoadSettings()) is snapshot


def test_load_only_makes_a_host_fuller_and_never_overfull():
    usage = usage_after(cluster("a", "b", "c"), {"a": 10, "b": 2500, "c": 9000, "unknown": 1})
    assert usage == {"a": 1000, "b": 2500, "c": 4000}


def test_a_host_is_recognised_with_a_port_or_without_its_domain_unless_that_is_ambiguous():
    snapshot = cluster("a", "b.example.com", "c.east", "c.west")
    usage = usage_after(snapshot, {"a.example.com:9100": 2000, "b:9100": 3000, "c": 4000})
    assert usage == {"a": 2000, "b.example.com": 3000, "c.east": 1000, "c.west": 1000}


def test_the_metrics_api_elsewhere_is_not_silently_ignored():
    assert "only a live Kubernetes" in with_measured_load(cluster("a"), METRICS_API).warnings[0]


@pytest.mark.parametrize(
    "server",
    [
        {"url": "127.0.0.1:9090", "cpuQuery": "up"},
        {"url": "http://127.0.0.1:port", "cpuQuery": "up"},
    ],
)
def test_a_source_that_cannot_work_is_refused(server):
    with pytest.raises(ValidationError):
        LoadSettings.model_validate({"prometheus": server})


def test_prometheus_is_asked_with_the_token_and_only_if_its_certificate_is_trusted(tmp_path):
    key, certificate, token = (tmp_path / name for name in ("key", "certificate", "token"))
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test"
    names = ("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate)
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    token.write_text("secret\n")

    class Prometheus(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            result = [{"metric": {"instance": "a"}, "value": [time.time(), "3"]}]
            answer = {"status": "success", "data": {"resultType": "vector", "result": result}}
            allowed = self.headers["Authorization"] == "Bearer secret"
            body = json.dumps(answer).encode() if allowed else b"Unauthorized"
            self.send_response(200 if allowed else 401)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with HTTPServer(("127.0.0.1", 0), Prometheus) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        source = {"url": f"https://127.0.0.1:{server.server_port}", "cpuQuery": "load"}

        def usage(**files):
            chosen = {"prometheus": source | {k: str(v) for k, v in files.items()}, "timeout": "1m"}
            return with_measured_load(cluster("a"), LoadSettings.model_validate(chosen)).usage["a"]

        found = (
            usage(tokenFile=token, caFile=certificate),
            usage(tokenFile=token),
            usage(caFile=certificate),
        )
        server.shutdown()
    assert [own["cpu"] for own in found] == [3000, 1000, 1000]
