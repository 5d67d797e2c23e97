"""The controller's metrics, the alerts and the dashboard, before the real Prometheus."""

import json
import subprocess

import pytest
import yaml

from tests.builders import EXAMPLES, ROOT
from tests.controller.process import controllers, write
from tests.labs.prometheus.server import prometheus, promtool, query
from tests.labs.waiting import eventually

pytestmark = pytest.mark.lab

MONITORING = ROOT / "deploy/monitoring"


def ask_promtool(*arguments, stdin=None):
    done = subprocess.run([promtool(), *arguments], input=stdin, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_prometheus_scrapes_it_and_every_panel_has_data(tmp_path):
    write(tmp_path / "chains/web.yaml", yaml.safe_load((EXAMPLES / "web-shield.yaml").read_text()))
    inventory = yaml.safe_load((EXAMPLES / "clusters/fragmented.yaml").read_text())
    write(tmp_path / "cluster.yaml", inventory)
    source = ["--inventory", tmp_path / "cluster.yaml", "--chains", tmp_path / "chains"]
    with controllers(tmp_path, *source) as start:
        controller = start()
        eventually(lambda: controller.metric("chains", state="running"))
        assert ask_promtool("check", "metrics", stdin=controller.get("/metrics").data) == b""
        with prometheus(tmp_path, [controller.address]) as url:
            running = eventually(lambda: query(url, 'chainfit_chains{state="running"}'))
            assert running[0]["value"][1] == "1"
            for entry in inventory["spec"]["hosts"]:
                entry["notReady"] = entry["rack"] == "rack-a"
            write(tmp_path / "cluster.yaml", inventory)
            unhealthy = 'chainfit_chain_health{health!="healthy"} == 1'
            assert eventually(lambda: query(url, unhealthy))[0]["metric"]["chain"] == "web-shield"
            for panel in json.loads((MONITORING / "dashboard.json").read_text())["panels"]:
                for target in panel["targets"]:
                    expression = target["expr"].replace("$job", "lab")
                    eventually(lambda expression=expression: query(url, expression))


def test_every_alert_fires_and_stays_quiet_when_it_should():
    ask_promtool("check", "rules", MONITORING / "alerts.yaml")
    ask_promtool("test", "rules", MONITORING / "alerts.test.yaml")
    rules = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"][0]["rules"]
    tests = yaml.safe_load((MONITORING / "alerts.test.yaml").read_text())["tests"]
    cases = {(c["alertname"], "exp_alerts" in c) for t in tests for c in t["alert_rule_test"]}
    assert cases == {(rule["alert"], fires) for rule in rules for fires in (True, False)}
