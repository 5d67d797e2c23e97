"""One node loses power. Kubernetes needs 40 s to notice, so one test checks all that follows."""

import re

import pytest

from chainfit_adapters.kubernetes.client.api import POD
from chainfit_adapters.kubernetes.controller.lease import HOME
from tests.builders import ROOT
from tests.labs.nodes.chains import SETTINGS, deploy, example, split_relay
from tests.labs.nodes.network import machine_network
from tests.labs.nodes.power_loss import cut_power, host_to_cut_off
from tests.labs.prometheus.server import prometheus, promtool, query
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


def chain_that_needs(host):
    chain = example("tcp-relay")
    web = chain["spec"]["functions"][-1] | {"hostSelector": {"kubernetes.io/hostname": host}}
    chain["metadata"]["name"] = "stranded"
    chain["spec"]["functions"] = [web]
    return chain


def prometheus_with_our_alerts(nodes, folder):
    """They fire without their waiting times, which the alerts' own tests check."""
    with machine_network():
        promtool()
    rules = re.sub(r"for: \w+", "for: 0s", (ROOT / "deploy/monitoring/alerts.yaml").read_text())
    pods = nodes.api.items(POD, HOME, labelSelector="app.kubernetes.io/name=chainfit")
    return prometheus(folder, [f"{pod['status']['podIP']}:9750" for pod in pods], rules=rules)


def chains_named_by(alert, url):
    firing = query(url, f'ALERTS{{alertname="{alert}", alertstate="firing"}}')
    return {(series["metric"]["namespace"], series["metric"]["chain"]) for series in firing}


def test_a_chain_survives_and_is_repaired_and_one_that_cannot_raises_an_alert(nodes, tmp_path):
    nodes.install(settings=SETTINGS)
    deploy(nodes, split_relay((2, 2, 2), survives="host"))
    host = host_to_cut_off(nodes)
    deploy(nodes, chain_that_needs(host))
    with prometheus_with_our_alerts(nodes, tmp_path) as url:
        eventually(lambda: query(url, 'chainfit_chain_health{chain="stranded"}'), pause=0.5)
        assert not chains_named_by("ChainfitChainDown", url)

        timeline = cut_power(nodes, host, "tcp-relay")

        # Until Kubernetes notices, Services send some requests to the lost node. After that the
        # survivors answer every one, before any replacement is ready.
        assert 0 < timeline.last_failure < timeline.whole, timeline
        down = eventually(lambda: chains_named_by("ChainfitChainDown", url), pause=0.5)
        assert down == {(nodes.namespace, "stranded")}
