"""A pod leaves its Services before it stops. The nodes lab shows the same with traffic."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from chainfit.errors import PlatformError
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, POD, SERVICE
from chainfit_adapters.kubernetes.objects import (
    DRAINING,
    INSTANCE,
    ROLE,
    is_terminating,
    labels_of,
)
from chainfit_adapters.transfer import ApiError
from tests.adapters.kubernetes.samples import HELPER, function
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.fake_kubelet import MERGE
from tests.labs.kubernetes.steps import (
    IMPATIENT,
    NEVER_READY,
    applied,
    chain,
    hosts_of,
    move_of,
    planned,
)
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

BRIEFLY = {"drainTimeout": "200ms"}
UNTIL_STOPPED = {"drainTimeout": "10m"}


@pytest.fixture
def cluster(cluster):
    cluster.kubelet.gives_addresses = True
    for name in ("n1", "n2"):
        cluster.add_node(name, cpu=8)
    return cluster


def roles_at_stop(cluster):
    """Fills with the role that each instance's pod had when it was told to stop, in that order."""
    roles = {}

    def note(_, pod):
        if is_terminating(pod) and INSTANCE in labels_of(pod):
            roles.setdefault(labels_of(pod)[INSTANCE], labels_of(pod)[ROLE])

    cluster.kubelet.listeners.append(note)
    return roles


def draining_pods(cluster):
    return [pod for pod in cluster.ours(POD).values() if labels_of(pod)[ROLE] == DRAINING]


def test_a_pod_is_drained_before_an_upgrade_a_move_or_a_scale_in_stops_it(cluster):
    def version(count, image):
        a, b = (function(name, cpu=f"{count}00m", minInstances=count) for name in "ab")
        return chain(cluster, a, b, function("z", image=image), kubernetes=BRIEFLY, balancer=HELPER)

    applied(cluster, version(3, "z:1"))
    roles = roles_at_stop(cluster)
    placement = applied(cluster, version(3, "z:2"))
    cluster.adapter().migrate(move_of(placement, "web-b-0"))
    assert roles == {"web-z-0": DRAINING, "web-b-0": DRAINING}
    for service in cluster.ours(SERVICE).values():
        assert service["spec"]["selector"][ROLE] != DRAINING

    roles.clear()
    smaller = chain(cluster, function("z", image="z:2"), kubernetes=BRIEFLY)
    applied(cluster, smaller)
    assert set(roles.values()) == {DRAINING}
    assert not any(d["spec"].get("minReadySeconds") for d in cluster.ours(DEPLOYMENT).values())


def test_a_successor_that_fails_during_the_drain_gives_the_traffic_back(cluster):
    placement = applied(cluster, chain(cluster, function("a"), kubernetes=UNTIL_STOPPED))
    move = move_of(placement, "web-a-0")
    pods = cluster.pod_ids()
    gaps = Gaps(cluster)
    with ThreadPoolExecutor(1) as background:
        work = background.submit(cluster.adapter().migrate, move)
        eventually(lambda: draining_pods(cluster))
        cluster.kubelet.stalled.add(move.target)
        (new,) = (n for n, p in cluster.ours(POD).items() if p["spec"]["nodeName"] == move.target)
        unready = {"status": {"conditions": [{"type": "Ready", "status": "False"}]}}
        path = f"{POD.path(cluster.namespace, new)}/status"
        cluster.api.call("PATCH", path, None, unready, MERGE)
        with pytest.raises(PlatformError, match="did not stay ready"):
            work.result()
    assert (cluster.pod_ids(), gaps.found()) == (pods, set())
    assert cluster.reached_through("web-entry-0") == {"web-a-0"}


class Killed(Exception):
    pass


def test_a_move_killed_before_its_drain_is_finished_with_one(cluster):
    subject = chain(cluster, function("a"), kubernetes=BRIEFLY)
    move = move_of(applied(cluster, subject), "web-a-0")
    roles = roles_at_stop(cluster)

    def die_before_draining(item, changes, subresource=""):
        if item["kind"] == "Pod":
            raise Killed
        return cluster.api.merge(item, changes, subresource)

    adapter = cluster.adapter()
    adapter.api.merge = die_before_draining
    with pytest.raises(Killed):
        adapter.migrate(move)
    assert not planned(cluster, subject).placement.ready
    assert hosts_of(applied(cluster, subject)) == {"web-a-0": move.target}
    assert (roles, len(cluster.ours(POD))) == ({"web-a-0": DRAINING}, 1)


def test_a_role_that_may_not_patch_pods_costs_a_warning(cluster):
    placement = applied(cluster, chain(cluster, function("a"), kubernetes=UNTIL_STOPPED))
    move = move_of(placement, "web-a-0")

    def forbid_pods(item, changes, subresource=""):
        if item["kind"] == "Pod":
            raise ApiError("forbidden", 403)
        return cluster.api.merge(item, changes, subresource)

    adapter = cluster.adapter()
    adapter.api.merge = forbid_pods
    said = []
    adapter.migrate(move, said.append)
    assert cluster.running() == {"web-a-0": move.target}
    assert any("permission to patch pods" in line for line in said)


def test_new_instances_of_a_running_chain_start_after_their_next_hops(cluster):
    applied(cluster, chain(cluster, function("z")))
    said = []
    longer = planned(cluster, chain(cluster, function("a"), function("b"), function("z")))
    cluster.adapter().apply(longer.placement, said.append)
    started = [line.split()[1] for line in said if line.startswith("starting")]
    assert started == ["web-b-0", "web-a-0"]


def test_recreate_replaces_one_pod_at_a_time_and_goes_back_the_same_way(cluster):
    def version(image):
        ports = {"ports": [{"containerPort": 80, "hostPort": 80}]}
        a = function("a", image=image, minInstances=2, kubernetes=ports)
        return chain(cluster, a, kubernetes=BRIEFLY)

    def recreating(image):
        return replace(running, chain=version(image), recreated=frozenset(hosts_of(running)))

    def images():
        return {p["spec"]["containers"][0]["image"] for p in cluster.ready_pods().values()}

    running = applied(cluster, version("a:1"))
    ready = set(cluster.pod_ids().values())
    fewest = []

    def count(event, pod):
        serves = pod["status"].get("podIP") and not is_terminating(pod)
        (ready.add if serves else ready.discard)(pod["metadata"]["uid"])
        fewest.append(len(ready))

    cluster.kubelet.listeners.append(count)
    cluster.adapter().apply(recreating("a:2"))
    assert (images(), cluster.running(), min(fewest)) == ({"a:2"}, hosts_of(running), 1)
    assert planned(cluster, version("a:2")).change == "unchanged"

    with pytest.raises(PlatformError, match="not ready after") as failure:
        cluster.adapter(IMPATIENT).apply(recreating(NEVER_READY))
    assert "failed too" not in str(failure.value)
    assert (images(), cluster.running()) == ({"a:2"}, hosts_of(running))
    for deployment in cluster.ours(DEPLOYMENT).values():
        assert deployment["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"] == 0


def test_a_scale_in_does_not_leave_the_traffic_to_an_unready_instance(cluster):
    def version(count):
        return chain(cluster, function("a", f"{count}", minInstances=count), spread="host")

    placement = applied(cluster, version(2))
    smaller = planned(cluster, version(1)).placement
    (kept,) = smaller.instances
    cluster.kubelet.stalled.add(kept.host)
    cluster.kubectl("delete", "pods", "-l", f"{INSTANCE}={kept.name}")
    with pytest.raises(PlatformError, match="not ready after"):
        cluster.adapter(IMPATIENT).apply(smaller)
    assert cluster.reached_through("web-entry-0") == hosts_of(placement).keys() - {kept.name}
