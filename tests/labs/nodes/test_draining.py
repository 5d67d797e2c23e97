"""Connections are drained whatever the image has, and whoever stops the pod."""

import pytest

from chainfit import parse_chain
from tests.labs.kubernetes.steps import applied
from tests.labs.nodes.chains import example
from tests.labs.nodes.images import debian_image
from tests.labs.nodes.traffic import lossless

pytestmark = [pytest.mark.lab, pytest.mark.nodes]


def test_no_request_is_lost_without_a_shell_or_in_a_restart_by_kubectl(nodes):
    unusable = {"bin/sh": "", "bin/sleep": ""}
    bare = debian_image("lab/socat-without-shell:1", ["socat"], unusable, Entrypoint=["socat"])
    nodes.load_image(bare)
    chain = example("tcp-relay")
    chain["metadata"]["namespace"] = nodes.namespace
    gate, relay, _ = chain["spec"]["functions"]
    gate["image"] = bare.tag
    applied(nodes, parse_chain(chain))
    with lossless(nodes.address_of("tcp-relay-entry-0"), rate=20):
        before = nodes.pod_ids()
        nodes.kubectl("rollout", "restart", "deployment/tcp-relay-relay-0")
        nodes.kubectl("rollout", "status", "deployment/tcp-relay-relay-0")
        gate["kubernetes"] = relay["kubernetes"] | {"env": [{"name": "VERSION", "value": "2"}]}
        applied(nodes, parse_chain(chain))
    kept = {name for name, uid in nodes.pod_ids().items() if before[name] == uid}
    assert kept == {"tcp-relay-web-0"}
