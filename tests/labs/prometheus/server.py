"""Debian's Prometheus on loopback."""

import json
import socket
import subprocess
from contextlib import contextmanager
from urllib.parse import urlencode

import urllib3

from tests.labs.debian import unpacked
from tests.labs.waiting import eventually


def promtool():
    return unpacked("prometheus") / "usr/bin/promtool"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def query(url, expression):
    """The series of an instant query. None until the server is ready."""
    try:
        answer = urllib3.request("GET", f"{url}/api/v1/query?{urlencode({'query': expression})}")
    except urllib3.exceptions.HTTPError:
        return None
    return answer.json()["data"]["result"] if answer.status == 200 else None


@contextmanager
def prometheus(folder, targets=(), history="", rules=""):
    """Yields its address. It scrapes `targets` (host:port) and starts out knowing `history`.

    `history` is in the OpenMetrics format, with a timestamp on each sample. `rules` is the
    text of a rule file.
    """
    if history:
        (folder / "history.txt").write_text(f"{history}# EOF\n")
        backfill = [promtool(), "tsdb", "create-blocks-from", "openmetrics", "history.txt", "data"]
        subprocess.run(backfill, cwd=folder, check=True, capture_output=True, timeout=120)
    job = {"job_name": "lab", "static_configs": [{"targets": list(targets)}]}
    (folder / "rules.yml").write_text(rules)
    intervals = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config = {"global": intervals, "scrape_configs": [job], "rule_files": ["rules.yml"]}
    (folder / "prometheus.yml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    command = [
        unpacked("prometheus") / "usr/bin/prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    ]
    with (
        open(folder / "prometheus.log", "wb") as log,
        subprocess.Popen(command, cwd=folder, env={}, stdout=log, stderr=log) as server,
    ):
        try:
            eventually(lambda: server.poll() is not None or query(f"http://{address}", "vector(1)"))
            assert server.poll() is None, (folder / "prometheus.log").read_text()
            yield f"http://{address}"
        finally:
            server.kill()
