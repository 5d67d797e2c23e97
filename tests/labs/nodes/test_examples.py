"""The examples carry traffic, under the controller that deploy/base installs."""

import pytest

from tests.labs.nodes.chains import SETTINGS, deploy, example
from tests.labs.nodes.traffic import lossless

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


def servers_of(requests):
    return {request.answer.split()[0] for request in requests}


def test_haproxy_reaches_every_instance_and_follows_a_scale_in(nodes):
    nodes.install(settings=SETTINGS)
    chain = example("balanced-web")
    with lossless(deploy(nodes, chain)) as stream:
        stream.await_successes()
        assert len(servers_of(stream.requests)) == 3
        chain["spec"]["functions"][0] |= {"minInstances": 2, "maxInstances": 2}
        deploy(nodes, chain)
    assert len(servers_of(stream.requests[-10:])) == 2
    assert "balanced-web-web-lb" in nodes.running()
