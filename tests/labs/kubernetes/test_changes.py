"""Applying, changing and repairing chains."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from copy import deepcopy
from itertools import count

import pytest

from chainfit import executor
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.settings import Settings
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, DEPLOYMENT, MADE, POD, SERVICE, Kind
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, size_of
from tests.adapters.kubernetes.samples import HELPER, container, function, parallel_pair, variables
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.steps import (
    IMPATIENT,
    NEVER_READY,
    applied,
    chain,
    hosts_of,
    killed_at_the_end,
    planned,
    written,
)
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

PROMPT = Settings.model_validate({"kubernetes": {"scheduleTimeout": "0"}})


@pytest.fixture
def cluster(cluster):
    for name in ("n1", "n2"):
        cluster.add_node(name, cpu=4)
    return cluster


def restarted(before, after):
    return {name for name in before if after.get(name) != before[name]}


def test_a_change_restarts_only_what_it_touches_and_leaves_no_gap(cluster):
    a, b, c = function("a"), function("b"), function("c")
    applied(cluster, chain(cluster, a, b, c))
    first, gaps = cluster.pod_ids(), Gaps(cluster)

    applied(cluster, chain(cluster, a, b | {"image": "example.com/b:2"}, c))
    assert restarted(first, second := cluster.pod_ids()) == {"web-b-0"}

    wider = b | {"image": "example.com/b:2", "cpu": "1", "minInstances": 2}
    applied(cluster, chain(cluster, a, wider, c, balancer=HELPER))
    assert restarted(second, cluster.pod_ids()) == set()
    assert cluster.reached_through("web-a-0next") == {"web-b-lb"}
    assert cluster.reached_through("web-b-lbnext") == {"web-b-0", "web-b-1"}
    assert gaps.found() == set()

    applied(cluster, chain(cluster, a, c))
    assert cluster.pod_ids() == {name: first[name] for name in ("web-a-0", "web-c-0")}
    assert cluster.reached_through("web-a-0next") == {"web-c-0"}
    assert set(cluster.ours(SERVICE)) == {"web-entry-0", "web-a-0next"}


def test_a_parallel_layer_gets_a_copy_for_each_branch(cluster):
    functions = (function("a"), *parallel_pair(), function("z"))
    applied(cluster, chain(cluster, *functions, merger=HELPER, maxDelay="15ms"))
    hops = {n: variables(d)["CHAINFIT_NEXT_HOPS"] for n, d in cluster.ours(DEPLOYMENT).items()}
    reached = {n: [cluster.reached_through(s) for s in h.split(",") if s] for n, h in hops.items()}
    assert reached == {
        "web-a-0": [{"web-ids-0"}, {"web-tap-0"}],
        "web-ids-0": [{"web-ids-merge"}],
        "web-tap-0": [{"web-ids-merge"}],
        "web-ids-merge": [{"web-z-0"}],
        "web-z-0": [],
    }
    assert '"branches":["ids","tap"]' in cluster.ours(CONFIG_MAP)["web-ids-merge"]["data"]["web"]


def test_a_new_chain_that_does_not_come_up_leaves_nothing(cluster):
    placement = planned(
        cluster, chain(cluster, function("a"), function("b", image=NEVER_READY))
    ).placement
    with pytest.raises(PlatformError, match="not ready after 3s"):
        cluster.adapter(IMPATIENT).apply(placement)
    assert cluster.versions() == {}
    eventually(lambda: not cluster.ours(POD))


def test_an_update_that_does_not_come_up_leaves_the_old_version_running(cluster):
    old = chain(cluster, function("a"), function("b"))
    applied(cluster, old)
    pods, gaps = cluster.pod_ids(), Gaps(cluster)
    new = chain(cluster, function("a"), function("extra"), function("b", image=NEVER_READY))
    with pytest.raises(PlatformError, match="not ready after 3s"):
        cluster.adapter(IMPATIENT).apply(planned(cluster, new).placement)
    eventually(lambda: cluster.pod_ids() == pods and cluster.adapter().observe().chains[0].ready)
    assert planned(cluster, old).change == "unchanged"
    assert (gaps.found(), cluster.reached_through("web-a-0next")) == (set(), {"web-b-0"})


def test_a_host_filled_since_the_plan_makes_it_stale(cluster):
    placement = planned(cluster, chain(cluster, function("a", cpu="3"))).placement
    cluster.add_foreign_pod(placement.instances[0].host, cpu="2")
    with pytest.raises(StalePlanError, match="Insufficient cpu"):
        cluster.adapter(PROMPT).apply(placement)
    assert cluster.versions() == {}


def test_a_quota_exhausted_since_the_plan_is_named(cluster):
    placement = planned(cluster, chain(cluster, function("a"))).placement
    quota = Kind("ResourceQuota", "v1", "resourcequotas")
    cluster.create(quota, {"metadata": {"name": "tight"}, "spec": {"hard": {"pods": "0"}}})
    eventually(lambda: cluster.api.get(quota, cluster.namespace, "tight")["status"].get("used"))
    with pytest.raises(PlatformError, match="exceeded quota: tight"):
        cluster.adapter(PROMPT).apply(placement)
    assert cluster.versions() == {}


def test_the_scheduler_agrees_that_a_pod_with_sidecars_fills_a_node_exactly(cluster):
    pod = {
        "spec": {
            "containers": [container("log", cpu="250m")],
            "initContainers": [container(cpu="1")],
        }
    }
    options = {"podTemplate": pod}
    applied(cluster, chain(cluster, function("a", cpu="7500m", minInstances=2, kubernetes=options)))
    snapshot = cluster.adapter().observe()
    assert snapshot.usage == {name: {"cpu": 4000, "pods": 1} for name in ("n1", "n2")}


def test_an_object_that_chainfit_did_not_make_is_never_touched(cluster):
    theirs = {"metadata": {"name": "web-entry-0"}, "spec": {"ports": [{"port": 1}]}}
    made, subject = cluster.create(SERVICE, theirs), chain(cluster, function("a"))
    with pytest.raises(PlatformError, match="was not made for this chain"):
        cluster.adapter().apply(planned(cluster, subject).placement)
    assert not cluster.adapter().delete(subject.key)
    assert (cluster.api.refreshed(made), cluster.versions()) == (made, {})


@pytest.mark.parametrize(
    "meddling",
    [
        "delete deployment web-a-0",
        "delete service web-a-0next",
        "delete configmap web-chain-plan",
        "rollout pause deployment web-a-0",
        "scale deployment web-a-0 --replicas 0",
        "set image deployment/web-a-0 function=example.com/other:1",
        "set resources deployment/web-a-0 --requests cpu=2",
        "set selector service/web-a-0next app=other",
    ],
)
def test_drift_is_seen_and_repaired(cluster, meddling):
    subject = chain(cluster, function("a"), function("b"))
    placement, bystander = applied(cluster, subject), cluster.pod_ids()["web-b-0"]
    cluster.kubectl(*meddling.split())
    assert planned(cluster, subject).change == "repaired"
    assert hosts_of(applied(cluster, subject)) == hosts_of(placement)
    assert planned(cluster, subject).change == "unchanged"
    assert cluster.pod_ids()["web-b-0"] == bystander


def test_the_instances_of_a_failed_node_start_elsewhere(cluster):
    subject = chain(cluster, function("a"))
    (failed,) = hosts_of(applied(cluster, subject)).values()
    cluster.fail_node(failed)
    assert failed not in hosts_of(applied(cluster, subject)).values()


class Deposed(Exception):
    pass


def allowing(cluster, writes):
    """An adapter that is stopped after so many writes."""
    adapter, made = cluster.adapter(), count()

    def check(writing):
        if writing and next(made) >= writes:
            raise Deposed

    adapter.api.check = check
    return adapter


def test_an_update_cut_short_after_any_write_is_finished_by_the_next(cluster):
    """Each round stops one write later, as a crash or a lost leadership would."""
    old = chain(cluster, function("a"), function("b"), function("z"))
    new = chain(cluster, function("a"), function("c"), function("z", image="example.com/z:2"))
    applied(cluster, old)
    for writes in count(1):
        old, new = (new, old) if writes > 1 else (old, new)
        with suppress(Deposed):
            allowing(cluster, writes).apply(planned(cluster, new).placement)
            break
        assert planned(cluster, new).change == "repaired"
        placement = applied(cluster, new)
        assert cluster.running() == hosts_of(placement)
        assert cluster.adapter().observe().warnings == ()
    assert writes > 5


def test_a_chain_killed_half_made_can_be_deleted(cluster, tmp_path):
    subject = chain(cluster, function("a"), function("b", image=NEVER_READY))
    with killed_at_the_end(cluster.command("apply", written(tmp_path, subject))):
        eventually(lambda: len(cluster.ours(POD)) == 2)
    (half,) = cluster.adapter().observe().chains
    assert not half.ready
    assert cluster.adapter().delete(subject.key)
    assert (cluster.versions(), cluster.ours(POD)) == ({}, {})


def test_a_first_version_that_nobody_can_finish_is_removed(cluster, tmp_path):
    subject = chain(cluster, function("a"), function("b", image=NEVER_READY))
    with killed_at_the_end(cluster.command("apply", written(tmp_path, subject))):
        eventually(lambda: len(cluster.ours(POD)) == 2)
    assert not cluster.adapter().observe().chains[0].serving
    assert executor.apply(cluster.adapter(IMPATIENT), [subject]).failures
    assert cluster.versions() == {}


@pytest.mark.parametrize("next_image", [NEVER_READY, f"{NEVER_READY}-either"])
def test_the_last_good_version_outlives_an_interrupted_edit(cluster, tmp_path, next_image):
    def version(image):
        return chain(cluster, function("a"), function("new"), function("b", image=image))

    good = chain(cluster, function("a"), function("b"))
    applied(cluster, good)
    pods, gaps = cluster.pod_ids(), Gaps(cluster)
    with killed_at_the_end(cluster.command("apply", written(tmp_path, version(NEVER_READY)))):
        eventually(lambda: len(cluster.ours(POD)) == 4)
    assert cluster.adapter().observe().chains[0].serving

    assert executor.apply(cluster.adapter(IMPATIENT), [version(next_image)]).failures
    eventually(lambda: cluster.adapter().observe().chains[0].ready)
    assert (planned(cluster, good).change, cluster.pod_ids()) == ("unchanged", pods)
    assert (gaps.found(), cluster.reached_through("web-a-0next")) == (set(), {"web-b-0"})


@pytest.mark.parametrize("through_kubectl", [False, True])
def test_an_interrupted_edit_that_came_up_is_the_last_good_version(
    cluster, tmp_path, through_kubectl
):
    def version(a, b="example.com/b:1"):
        return chain(cluster, function("a", image=a), function("b", image=b))

    applied(cluster, version("a:1"))
    cluster.kubelet.stalled.update(("n1", "n2"))
    with killed_at_the_end(cluster.command("apply", written(tmp_path, version("a:2")))):
        eventually(lambda: len(cluster.ours(POD)) == 3)
    cluster.kubelet.resume()
    eventually(lambda: all(map(is_rolled_out, cluster.ours(DEPLOYMENT).values())))
    if through_kubectl:
        manifests = cluster.chainfit("plan", tmp_path / "chains.yaml", "-o", "kubernetes").stdout
        cluster.kubectl("apply", "-f", "-", stdin=manifests)
        eventually(lambda: cluster.adapter().observe().chains[0].ready)
    pods = cluster.pod_ids()
    assert executor.apply(cluster.adapter(IMPATIENT), [version("a:2", NEVER_READY)]).failures
    assert cluster.pod_ids() == pods


def test_a_failed_node_moves_no_pod_that_an_unfinished_edit_left_serving(cluster, tmp_path):
    def version(**a):
        return chain(cluster, function("a", cpu="2", **a), function("b"), spread="host")

    before, pods = hosts_of(applied(cluster, version())), cluster.pod_ids()
    with killed_at_the_end(cluster.command("apply", written(tmp_path, version(image=NEVER_READY)))):
        eventually(lambda: sum("nodeName" in p["spec"] for p in cluster.ours(POD).values()) == 3)
    cluster.add_node("n3")
    cluster.fail_node(before["web-b-0"])
    assert hosts_of(applied(cluster, version())) == before | {"web-b-0": "n3"}
    assert cluster.pod_ids()["web-a-0"] == pods["web-a-0"]


def test_chains_of_one_apply_start_their_shared_instance_once(cluster):
    chains = [chain(cluster, function("tap", "1", shared=True), name=name) for name in "abc"]
    assert not executor.apply(cluster.adapter(), chains).failures
    (shared,) = cluster.ours(DEPLOYMENT).values()
    assert (size_of(shared), shared["metadata"]["generation"]) == ({"cpu": 3000}, 1)


def test_an_owner_takes_the_chain_with_it_even_after_an_apply_without_one(cluster):
    uid = cluster.create(CONFIG_MAP, {"metadata": {"name": "owner"}})["metadata"]["uid"]
    owner = {"apiVersion": "v1", "kind": "ConfigMap", "name": "owner", "uid": uid}
    placement = planned(cluster, chain(cluster, function("a"))).placement
    cluster.adapter().apply(placement, owner=owner)
    allowing(cluster, 0).apply(placement, owner=owner)
    applied(cluster, chain(cluster, function("a", cpu="1")))
    made = [item for kind in MADE.values() for item in cluster.ours(kind).values()]
    assert [item["metadata"]["ownerReferences"] for item in made] == [[owner]] * 3
    cluster.kubectl("delete", "configmap", "owner")
    eventually(lambda: not cluster.versions())


def test_an_apply_outlasts_a_restart_of_the_api_server(cluster):
    placement = planned(cluster, chain(cluster, function("a"))).placement
    cluster.kubelet.stalled.update(("n1", "n2"))
    with ThreadPoolExecutor(1) as background:
        work = background.submit(cluster.adapter().apply, placement)
        eventually(lambda: any(p["spec"].get("nodeName") for p in cluster.ours(POD).values()))
        cluster.restart_api_server()
        cluster.kubelet.resume()
        work.result()
    assert cluster.running() == hosts_of(placement)


def test_a_service_that_the_user_exposes_is_not_ours(cluster):
    subject = chain(cluster, function("a"))
    applied(cluster, subject)
    cluster.kubectl("expose", "service", "web-entry-0", "--name=public", "--port=80")
    assert planned(cluster, subject).change == "unchanged"
    cluster.adapter().delete(subject.key)
    assert set(cluster.ours(SERVICE)) == {"public"}


def test_a_deployment_that_admission_rewrites_settles(cluster):
    subject, adapter = chain(cluster, function("a", cpu="3")), cluster.adapter()
    apply = adapter.api.apply

    def through_a_mirror(item):
        item = deepcopy(item)
        if item["kind"] == "Deployment":
            item["spec"]["template"]["spec"]["containers"][0]["image"] = "mirror.example.com/a:1"
        return apply(item)

    adapter.api.apply = through_a_mirror
    adapter.apply(planned(cluster, subject).placement)
    again = planned(cluster, subject)
    assert (again.change, again.placement.ready) == ("unchanged", True)


def test_a_service_account_can_be_removed_again(cluster):
    cluster.kubectl("create", "serviceaccount", "strong")
    strong = {"podTemplate": {"spec": {"serviceAccountName": "strong"}}}
    applied(cluster, chain(cluster, function("a", kubernetes=strong)))
    applied(cluster, chain(cluster, function("a")))
    assert [pod["spec"]["serviceAccountName"] for pod in cluster.ours(POD).values()] == ["default"]


def test_a_pod_that_is_not_ready_does_not_undo_the_repair_of_others(cluster):
    subject = chain(cluster, function("a", cpu="3"), function("b", cpu="3"))
    cluster.kubelet.stalled.add(hosts_of(applied(cluster, subject))["web-b-0"])
    cluster.kubectl("delete", "pods", "-l", "chainfit.io/function=b")
    cluster.kubectl("delete", "deployment/web-a-0", "service/web-entry-0")
    eventually(lambda: not cluster.running())
    with pytest.raises(PlatformError):
        cluster.adapter(IMPATIENT).apply(planned(cluster, subject).placement)
    eventually(lambda: cluster.reached_through("web-entry-0") == {"web-a-0"})


def test_an_instance_evicted_from_a_tainted_node_goes_elsewhere(cluster):
    subject = chain(cluster, function("a"))
    (first,) = applied(cluster, subject).instances
    cluster.patch_node(
        first.host, {"spec": {"taints": [{"key": "pressure", "effect": "NoSchedule"}]}}
    )
    cluster.kubectl("delete", "pods", "--all")
    assert applied(cluster, subject).instances[0].host != first.host
