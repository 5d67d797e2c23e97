"""Cuts a node's power under traffic and times what follows, for a test and for a benchmark."""

import time
from typing import NamedTuple

from chainfit_adapters.kubernetes.client.api import NODE, POD
from chainfit_adapters.kubernetes.objects import holds
from tests.labs.nodes.chains import status_of
from tests.labs.nodes.cluster import PATIENCE
from tests.labs.nodes.traffic import stream
from tests.labs.waiting import eventually


class Timeline(NamedTuple):
    """In seconds after the power was cut."""

    not_ready: float
    """Kubernetes noticed."""
    replaced: float
    """The first new pod existed."""
    whole: float
    """The chain had all its instances again, on other nodes."""
    last_failure: float
    share_failed: float
    """Of the requests that were sent until the last failure."""


def host_to_cut_off(nodes):
    """The leader's if the chain runs there too, since that is the worst case."""
    hosts = set(nodes.running().values())
    leaders = nodes.leader()["spec"]["nodeName"]
    return leaders if leaders in hosts else min(hosts)


def cut_power(nodes, host, chain, patience=PATIENCE):
    pods_before = nodes.ours(POD).keys()
    planned = len(status_of(nodes, chain)["placements"])

    def is_whole():
        status = status_of(nodes, chain)
        hosts = [instance["host"] for instance in status["placements"]]
        return status["phase"] == "Running" and host not in hosts and len(hosts) == planned

    def seconds_until(check):
        eventually(check, patience, pause=0.25)
        return time.monotonic() - start

    with stream(nodes.address_of(f"{chain}-entry-0"), timeout=5) as requests:
        start = time.monotonic()
        nodes.power_off(host)
        not_ready = seconds_until(lambda: not holds(nodes.api.get(NODE, "", host), "Ready"))
        replaced = seconds_until(lambda: nodes.ours(POD).keys() - pods_before)
        whole = seconds_until(is_whole)
        requests.await_successes()
    last_failure = max((failure.sent for failure in requests.failures), default=start)
    exposed = sum(start <= request.sent <= last_failure for request in requests.requests)
    share_failed = len(requests.failures) / max(exposed, 1)
    return Timeline(not_ready, replaced, whole, last_failure - start, share_failed)
