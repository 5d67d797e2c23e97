"""The example NetworkPolicy lets through what its chain sends, and no client past the gate."""

import kubernetes_validate
import yaml

from tests.builders import EXAMPLES, run_chainfit

POLICIES = list(yaml.safe_load_all((EXAMPLES / "network-policies/tcp-relay.yaml").read_text()))


def selects(selector, labels):
    return selector["matchLabels"].items() <= labels.items()


def allows(direction, own_labels, peer_labels, port):
    peers = {"ingress": "from", "egress": "to"}[direction]
    return any(
        {"protocol": port["protocol"], "port": port["targetPort"]} in rule["ports"]
        and any(selects(p["podSelector"], peer_labels) for p in rule[peers] if "podSelector" in p)
        for policy in POLICIES
        if selects(policy["spec"]["podSelector"], own_labels)
        for rule in policy["spec"].get(direction, ())
    )


def test_it_fits_the_objects_of_the_chain():
    assert all(kubernetes_validate.validate(policy, "1.37", strict=True) for policy in POLICIES)
    source = ["--inventory", EXAMPLES / "clusters/fragmented.yaml"]
    printed = run_chainfit("plan", EXAMPLES / "tcp-relay.yaml", *source, "-o", "kubernetes").stdout
    objects = list(yaml.safe_load_all(printed))
    pods = [
        o["spec"]["template"]["metadata"]["labels"] for o in objects if o["kind"] == "Deployment"
    ]
    services = [o for o in objects if o["kind"] == "Service"]
    assert len(services) == 4
    for service in services:
        is_entry = service["metadata"]["name"] == "tcp-relay-entry-0"
        receiver = next(pod for pod in pods if service["spec"]["selector"].items() <= pod.items())
        for port in service["spec"]["ports"]:
            assert allows("ingress", receiver, {"app": "client"}, port) == is_entry
            for sender in pods:
                assert allows("egress", sender, receiver, port)
                assert allows("ingress", receiver, sender, port)
