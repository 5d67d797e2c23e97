"""The examples carry traffic, under the controller that deploy/base installs."""

import pytest

from tests.builders import EXAMPLES
from tests.labs.nodes.traffic import lossless

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


def test_the_relay_carries_requests(nodes):
    nodes.install()
    nodes.kubectl("apply", "-f", EXAMPLES / "tcp-relay.yaml")
    nodes.kubectl("wait", "--for=condition=Ready", "servicechain/tcp-relay", "--timeout=300s")
    with lossless(nodes.address_of("tcp-relay-entry-0")) as stream:
        pass
    assert all(request.answer.startswith("tcp-relay-web-") for request in stream.requests)
