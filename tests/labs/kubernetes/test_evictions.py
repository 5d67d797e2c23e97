"""An eviction waits for the move, but not for good."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.client.api import POD, Api
from chainfit_adapters.kubernetes.objects import CHAIN, DRAINING_SINCE, annotations_of
from chainfit_adapters.transfer import ApiError
from tests.adapters.kubernetes.samples import function
from tests.labs.kubernetes.steps import applied, chain, move_of
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]


@pytest.fixture
def placement(cluster):
    cluster.add_node("n1")
    placement = applied(cluster, chain(cluster, function("a"), function("b")))
    cluster.add_node("n2")
    return placement


def controller(cluster, timeout):
    settings = Settings.model_validate({"kubernetes": {"evictionTimeout": timeout}})
    return closing(cluster.adapter(settings).watched(lambda urgent: None, lambda writing: None))


def may_evict(cluster, instance):
    name = cluster.ready_pods()[instance]["metadata"]["name"]
    eviction = {
        "apiVersion": cluster.budget_kind.api_version,
        "kind": "Eviction",
        "metadata": {"name": name},
    }
    path = f"{POD.path(cluster.namespace, name)}/eviction"
    try:
        # The short timeout keeps the client from waiting out the refusal's Retry-After.
        Api(cluster.api.connection, timeout=5).call("POST", path, {"dryRun": "All"}, eviction)
    except ApiError as error:
        assert error.status == 429, error
        return False
    return True


def held_until(cluster):
    """The times that the budgets state, by pod."""
    statuses = (budget["status"] for budget in cluster.ours(cluster.budget_kind).values())
    return {pod: at for s in statuses for pod, at in (s.get("disruptedPods") or {}).items()}


def test_each_eviction_waits_until_its_own_instance_has_moved(cluster, placement):
    with controller(cluster, "10m") as adapter:
        adapter.hold_evictions([placement], [])
        eventually(lambda: len(held_until(cluster)) == 2)
        cluster.kubectl("cordon", "n1")
        adapter.hold_evictions([placement], ["n1"])
        assert not may_evict(cluster, "web-a-0")
        assert not any(i.hold for _, i in cluster.adapter().observe().instances())

        adapter.migrate(move_of(placement, "web-a-0"))
        eventually(lambda: held_until(cluster).keys() == cluster.ours(POD).keys())
        assert not may_evict(cluster, "web-b-0")
        assert not may_evict(cluster, "web-a-0")

        adapter.migrate(move_of(placement, "web-b-0"))
        cluster.kubectl("drain", "n1")
        eventually(lambda: len(cluster.ours(cluster.budget_kind)) == 1)


def test_the_hold_is_renewed_and_lapses_once_the_controller_is_away(cluster, placement):
    with controller(cluster, "4s") as adapter:
        adapter.hold_evictions([placement], [])
        first = eventually(lambda: held_until(cluster))
        eventually(lambda: held_until(cluster) not in (first, {}))
    eventually(lambda: may_evict(cluster, "web-a-0"))


def test_the_hold_lapses_if_nothing_leaves_a_node_that_is_drained(cluster, placement):
    with controller(cluster, "4s") as adapter:
        adapter.hold_evictions([placement], ["n1"])
        (budget,) = eventually(
            lambda: held_until(cluster) and cluster.ours(cluster.budget_kind)
        ).values()
        assert DRAINING_SINCE in annotations_of(budget)
        eventually(lambda: not held_until(cluster))
        time.sleep(1.5)  # The guard gets a turn in which it must not close the budget again.
        assert may_evict(cluster, "web-a-0")

        adapter.hold_evictions([placement], [])
        eventually(lambda: held_until(cluster))


def test_a_move_under_way_extends_the_hold(cluster, placement):
    cluster.kubelet.stalled.add("n2")
    with controller(cluster, "4s") as adapter, ThreadPoolExecutor(1) as background:
        move = background.submit(adapter.migrate, move_of(placement, "web-a-0"))
        adapter.hold_evictions([placement], ["n1"])
        try:
            first = eventually(lambda: held_until(cluster))
            eventually(lambda: held_until(cluster) not in (first, {}), seconds=30)
        finally:
            cluster.kubelet.resume()
        move.result()


def test_an_owners_budget_replaces_ours_and_does_not_stop_a_drain(cluster, placement):
    with controller(cluster, "10m") as adapter:
        adapter.hold_evictions([placement], [])
        eventually(lambda: held_until(cluster))
        spec = {"minAvailable": 2, "selector": {"matchLabels": {CHAIN: "web"}}}
        cluster.create(cluster.budget_kind, {"metadata": {"name": "keep"}, "spec": spec})
        eventually(lambda: not cluster.ours(cluster.budget_kind))
        assert all(i.hold for _, i in cluster.adapter().observe().instances())

        cluster.kubectl("cordon", "n1")
        assert not any(i.hold for _, i in cluster.adapter().observe().instances())
        adapter.migrate(move_of(placement, "web-a-0"))
        assert cluster.running()["web-a-0"] == "n2"
