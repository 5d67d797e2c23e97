import json

import pytest

from chainfit import executor
from chainfit.errors import PlatformError
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, DEPLOYMENT
from chainfit_adapters.kubernetes.rendering.deployment import size_of
from tests.adapters.kubernetes import samples
from tests.adapters.kubernetes.samples import function
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.steps import IMPATIENT, NEVER_READY, applied, chain, planned

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]


@pytest.fixture
def cluster(cluster):
    cluster.add_node("n1", cpu=8)
    return cluster


def user(cluster, name, cpu="500m", **last):
    return chain(cluster, function("tap", cpu, shared=True), function("z", **last), name=name)


def routes(cluster, shared):
    return {k: json.loads(v) for k, v in cluster.ours(CONFIG_MAP)[shared]["data"].items()}


def test_a_shared_instance_grows_shrinks_and_goes_with_its_last_chain(cluster):
    a, b = user(cluster, "a"), user(cluster, "b", cpu="1")
    shared = applied(cluster, a).instances[0].name
    gaps = Gaps(cluster)
    assert applied(cluster, b).instances[0].name == shared
    assert size_of(cluster.ours(DEPLOYMENT)[shared]) == {"cpu": 1500}
    assert cluster.adapter().observe().usage["n1"] == {"cpu": 2500, "pods": 3}
    assert [planned(cluster, c).change for c in (a, b)] == ["unchanged"] * 2
    both = routes(cluster, shared)
    assert cluster.reached_through(both["b"]["nextHops"][0]) == {"b-z-0"}

    executor.delete(cluster.adapter(), [a.key])
    assert size_of(cluster.ours(DEPLOYMENT)[shared]) == {"cpu": 1000}
    assert routes(cluster, shared) == {"b": both["b"]}
    assert (gaps.found(), cluster.reached_through("b-entry-0")) == ({"a-z-0"}, {shared})

    executor.delete(cluster.adapter(), [b.key])
    assert (cluster.versions(), cluster.running()) == ({}, {})


def test_a_chain_that_needs_no_more_room_comes_and_goes_without_a_restart(cluster):
    shared = applied(cluster, user(cluster, "a")).instances[0].name
    pod = cluster.pod_ids()[shared]
    applied(cluster, user(cluster, "b", cpu="0"))
    assert set(routes(cluster, shared)) == {"a", "b"}
    applied(cluster, chain(cluster, function("z"), name="b"))
    assert (set(routes(cluster, shared)), cluster.pod_ids()[shared]) == ({"a"}, pod)


def test_a_chain_that_fails_to_join_disturbs_no_other(cluster):
    a = user(cluster, "a")
    shared, pods = applied(cluster, a).instances[0].name, cluster.pod_ids()
    broken = planned(cluster, user(cluster, "b", image=NEVER_READY)).placement
    with pytest.raises(PlatformError, match="not ready"):
        cluster.adapter(IMPATIENT).apply(broken)
    assert (cluster.pod_ids(), set(routes(cluster, shared))) == (pods, {"a"})
    assert planned(cluster, a).change == "unchanged"


def test_nothing_is_shared_across_namespaces(cluster):
    shared = applied(cluster, user(cluster, "a")).instances[0].name
    elsewhere = samples.chain(function("tap", shared=True), namespace=cluster.add_namespace())
    assert not executor.apply(cluster.adapter(), [elsewhere]).failures
    assert cluster.adapter().observe().usage["n1"] == {"cpu": 1500, "pods": 3}
    executor.delete(cluster.adapter(), [elsewhere.key])
    assert shared in cluster.running()


def test_a_shared_instance_is_found_after_its_chain_was_removed_by_hand(cluster):
    subject = user(cluster, "a")
    applied(cluster, subject)
    cluster.kubectl("delete", "deployments,services,configmaps", "-l", "chainfit.io/chain=a")
    assert "which is gone" in cluster.adapter().observe().warnings[0]
    assert cluster.adapter().delete(subject.key)
    assert cluster.versions() == {}


def test_a_shared_instance_that_fails_to_grow_for_a_new_chain_keeps_its_size(cluster):
    a = user(cluster, "a")
    shared = applied(cluster, a).instances[0].name
    pods = cluster.pod_ids()
    joining = planned(cluster, chain(cluster, function("tap", "1", shared=True), name="b"))
    cluster.kubelet.stalled.add("n1")
    with pytest.raises(PlatformError, match="not ready"):
        cluster.adapter(IMPATIENT).apply(joining.placement)
    assert (cluster.pod_ids(), size_of(cluster.ours(DEPLOYMENT)[shared])) == (pods, {"cpu": 500})
    assert planned(cluster, a).change == "unchanged"
