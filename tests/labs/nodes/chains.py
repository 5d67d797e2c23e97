"""The chain that the traffic tests use, and waiting for the controller to deploy it."""

import yaml

from chainfit_adapters.kubernetes.client.api import POD, SERVICE_CHAIN
from tests.builders import EXAMPLES
from tests.labs.nodes.cluster import PATIENCE
from tests.labs.waiting import eventually

SETTINGS = {"kubernetes": {"downAfter": "10s"}}
"""The same in every test, so that the controller is not restarted between them."""


def example(name):
    return yaml.safe_load((EXAMPLES / f"{name}.yaml").read_text())


def split_relay(instances=(2, 1, 1), **spec):
    """examples/tcp-relay.yaml with exactly so many instances of gate, relay and web."""
    chain = example("tcp-relay")
    chain["spec"] |= spec
    for function, count in zip(chain["spec"]["functions"], instances, strict=True):
        function |= {"minInstances": count, "maxInstances": count}
    return chain


def deploy(nodes, chain):
    """Returns the address of its entry, once the controller has made it so."""
    name = chain["metadata"]["name"]
    nodes.apply(chain)
    await_settled(nodes, name)
    return nodes.address_of(f"{name}-entry-0")


def status_of(nodes, name):
    """Empty unless it is about the present spec."""
    resource = nodes.api.get(SERVICE_CHAIN, nodes.namespace, name)
    status = resource.get("status", {})
    return status if status.get("observedGeneration") == resource["metadata"]["generation"] else {}


def await_settled(nodes, name="tcp-relay"):
    """Until the chain runs as declared, and the pods that it has replaced are gone."""

    def is_settled():
        is_running = status_of(nodes, name).get("phase") == "Running"
        return is_running and has_only_ready_pods(nodes)

    try:
        eventually(is_settled, PATIENCE, pause=0.5)
    except AssertionError as error:
        error.add_note(nodes.kubectl("get", "servicechains,pods", "-o=wide"))
        error.add_note(nodes.controller_logs())
        raise


def has_only_ready_pods(nodes):
    return len(nodes.ours(POD)) == len(nodes.ready_pods())
