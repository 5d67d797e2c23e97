"""`chainfit run` under the shipped ServiceAccount, driven with kubectl."""

import time

import pytest
import yaml

from chainfit import load_chains, parse_chain
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, NODE, POD, SERVICE, SERVICE_CHAIN
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.kubernetes.objects import RELEASED, holds, labels_of, timestamp
from chainfit_adapters.transfer import ApiError
from tests.builders import EXAMPLES, chain_document, function
from tests.controller.process import write
from tests.labs.kubernetes.cluster import Gaps
from tests.labs.kubernetes.installed import (
    declare,
    install,
    installed,
    nothing_is_left,
    reaches,
    statuses,
    through,
    writes,
)
from tests.labs.kubernetes.relay import relay_to
from tests.labs.kubernetes.steps import NEVER_READY
from tests.labs.waiting import eventually

pytestmark = [pytest.mark.lab, pytest.mark.kubernetes]

UNSEEN = {"observedGeneration": -1}
HOLD = ("--type=merge", "-p", '{"spec": {"holderIdentity": "other", "leaseDurationSeconds": 900}}')
FREE = ("--type=merge", "-p", '{"spec": {"holderIdentity": ""}}')


def small(name, cpu=1, **fields):
    return chain_document(name, function("a", cpu, **fields))


def more_cycles(controller, count):
    target = controller.metric("loop_duration_seconds_count") + count
    eventually(lambda: controller.metric("loop_duration_seconds_count") >= target)


def test_the_definition_keeps_every_example_as_it_is(cluster, tmp_path):
    with installed(cluster, tmp_path):
        for example in sorted(EXAMPLES.glob("*.yaml")):
            for chain, document in zip(
                load_chains(example), yaml.safe_load_all(example.read_text()), strict=True
            ):
                document["metadata"].pop("namespace", None)
                declare(cluster, document)
                stored = cluster.api.get(SERVICE_CHAIN, cluster.namespace, chain.key.name)
                assert parse_chain(stored).spec == chain.spec


def test_a_resource_runs_is_mended_settles_and_leaves_nothing(cluster, tmp_path):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    web = chain_document("web", function("a", 5, maxInstances=2), function("m", 0.5, shared=True))
    web["spec"]["doNotMove"] = True
    with installed(cluster, tmp_path) as start:
        controller = start("--interval", "100ms")
        declare(cluster, web, small("big", 6))
        status = reaches(cluster, "web", "Running")
        assert {p["name"]: p["host"] for p in status["placements"]} == cluster.running()
        assert holds({"status": status}, "Ready")
        assert "6" in reaches(cluster, "big", "Rejected")["message"]
        rows = [line.split()[:4] for line in cluster.kubectl("get", "servicechains").splitlines()]
        assert rows == [
            ["NAME", "PHASE", "READY", "HOSTS"],
            ["big", "Rejected", "0/0", "0"],
            ["web", "Running", "3/3", "2"],
        ]
        eventually(lambda: "Rejected" in cluster.kubectl("get", "events"))
        (owner,) = cluster.ours(DEPLOYMENT)["web-a-0"]["metadata"]["ownerReferences"]
        assert (owner["kind"], owner["name"]) == ("ServiceChain", "web")

        pods = cluster.pod_ids()
        cluster.kubectl("cordon", "n1", "n2")
        eventually(lambda: "doNotMove" in statuses(cluster)["web"].get("message", ""))
        cluster.kubectl("delete", "service", "web-entry-0")
        eventually(lambda: "web-entry-0" in cluster.ours(SERVICE))
        eventually(lambda: controller.said("Service web-entry-0 is missing"))
        cluster.kubectl("uncordon", "n1", "n2")
        web["spec"]["functions"][0]["maxInstanses"] = web["spec"]["functions"][0].pop(
            "maxInstances"
        )
        declare(cluster, web)
        status = reaches(cluster, "web", "Invalid")
        assert "did you mean 'maxInstances'" in status["message"]
        eventually(lambda: holds({"status": statuses(cluster)["web"]}, "Available"))
        assert cluster.pod_ids() == pods

        more_cycles(controller, 15)
        before = writes(cluster)
        more_cycles(controller, 60)  # longer than a watch lasts
        assert writes(cluster) == before

        cluster.add_node("n3", cpu=8)
        reaches(cluster, "big", "Running")
        cluster.kubectl("delete", "servicechains", "--all")
        assert nothing_is_left(cluster)
        assert not controller.said("forbidden")


def test_a_dry_run_reports_and_writes_nothing(cluster, tmp_path):
    cluster.add_node("n1")
    with installed(cluster, tmp_path) as start:
        declare(cluster, small("web"))
        controller = start("--dry-run", "--interval", "100ms")
        eventually(lambda: controller.said("it would be placed on n1"))
        more_cycles(controller, 5)
        (resource,) = cluster.api.items(SERVICE_CHAIN, cluster.namespace)
        assert resource["status"] == UNSEEN
        assert "finalizers" not in resource["metadata"]
        assert not cluster.versions()
        assert not cluster.kubectl("-n", "chainfit-system", "get", "leases", "-o", "name")


def test_a_watch_that_has_expired_is_followed_by_a_new_list(cluster, tmp_path, monkeypatch):
    refusals, watch = [], cluster.api.watch

    def too_late_at_first(kind, version, seconds):
        try:
            yield from watch(kind, version if refusals else "1", seconds)
        except ApiError as error:
            refusals.append(error.status)
            raise

    monkeypatch.setattr(cluster.api, "watch", too_late_at_first)
    with installed(cluster, tmp_path):
        cache = Reflector(cluster.api, (SERVICE_CHAIN,), dict, lambda *_: None)
        cache.restart()
        try:
            assert eventually(lambda: refusals) == [410]
            declare(cluster, small("web"))
            eventually(lambda: (cluster.namespace, "web") in cache.values(60))
        finally:
            cache.stop()


def test_a_broken_chain_holds_up_neither_others_nor_its_own_correction(cluster, tmp_path):
    cluster.add_node("n1")
    with installed(cluster, tmp_path) as start:
        start()
        declare(cluster, small("broken", 3, image=NEVER_READY))
        reaches(cluster, "broken", "Deploying")
        declare(cluster, small("fine", "500m"), small("late", 2))
        reaches(cluster, "fine", "Running")
        reaches(cluster, "late", "Rejected")
        declare(cluster, small("broken", "400m"))
        reaches(cluster, "broken", "Running")
        reaches(cluster, "late", "Running")


def test_a_silent_node_is_replaced_after_down_after_and_not_at_the_next_interval(cluster, tmp_path):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    with installed(cluster, tmp_path, kubernetes={"downAfter": "6s"}) as start:
        start("--interval", "1h")
        declare(cluster, small("web"))
        (placed,) = reaches(cluster, "web", "Running")["placements"]
        lost = {"type": "Ready", "status": "Unknown", "lastTransitionTime": timestamp(time.time())}
        cluster.patch_node(placed["host"], {"status": {"conditions": [lost]}})
        eventually(lambda: set(cluster.running().values()) - {placed["host"]}, 60)


def test_a_node_that_fails_during_a_bad_edit_gets_the_good_version_replaced(cluster, tmp_path):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    with installed(cluster, tmp_path) as start:
        start()
        declare(cluster, small("web"))
        (placed,) = reaches(cluster, "web", "Running")["placements"]
        declare(cluster, small("web", image=NEVER_READY))
        eventually(
            lambda: (
                len(cluster.ours(POD)) == 2
                and statuses(cluster).get("web", {}).get("instances") == "0/1"
            )
        )
        assert holds({"status": reaches(cluster, "web", "Deploying")}, "Available")

        cluster.fail_node(placed["host"])
        eventually(lambda: cluster.running().get("web-a-0") not in (None, placed["host"]))


def test_with_a_namespace_it_leaves_the_resources_of_others_alone(cluster, tmp_path):
    cluster.add_node("n1")
    with installed(cluster, tmp_path) as start:
        declare(cluster, small("elsewhere"))
        theirs, cluster.namespace = cluster.namespace, cluster.add_namespace()
        start("-n", cluster.namespace)
        declare(cluster, small("web"))
        reaches(cluster, "web", "Running")
        assert cluster.api.get(SERVICE_CHAIN, theirs, "elsewhere")["status"] == UNSEEN


def test_only_a_deletion_that_is_meant_deletes(cluster, tmp_path):
    cluster.add_node("n1")
    cluster.chainfit("apply", write(tmp_path / "own.json", small("manual"), small("handed")))
    pods = cluster.pod_ids()
    with installed(cluster, tmp_path) as start:
        first = start()
        declare(
            cluster,
            small("manual", 2),
            small("handed"),
            small("kept"),
        )
        assert "chainfit apply" in reaches(cluster, "manual", "Conflict")["message"]
        reaches(cluster, "handed", "Running")
        assert reaches(cluster, "kept", "Running")["observedGeneration"] == 1
        assert pods.items() < cluster.pod_ids().items()
        pods = cluster.pod_ids()
        first.process.terminate()
        assert first.process.wait(60) == 0

        cluster.kubectl("delete", "sfc", "manual", "handed", "--wait=false")
        cluster.kubectl("delete", "sfc", "kept", "--cascade=orphan", "--wait=false")
        start()
        eventually(lambda: not list(cluster.api.items(SERVICE_CHAIN, cluster.namespace)))
        del pods["handed-a-0"]
        assert cluster.pod_ids() == pods


def test_a_leader_that_is_cut_off_turns_unready_and_writes_no_more(cluster, tmp_path):
    cluster.add_node("n1")
    kubeconfig = install(cluster)
    with relay_to(cluster) as relay, installed(cluster, tmp_path, kubeconfig) as start:
        old = start("--kubeconfig", through(kubeconfig, relay.port, tmp_path), "--interval", "1s")
        cluster.kubelet.stalled.add("n1")
        declare(cluster, small("web"))
        eventually(lambda: cluster.ours(DEPLOYMENT))
        relay.passing = False
        relay.silence()
        new = start()
        eventually(lambda: new.metric("leader"))
        assert not old.metric("leader")
        eventually(lambda: old.get("/readyz").status == 503)
        assert old.get("/healthz").status == 200

        # The successor too waits for the pod. Once it is gone and the pod is ready, only an old
        # leader that went on with its change could make the entry Service.
        eventually(lambda: new.said("waiting for web-a-0"))
        new.kill()
        cluster.kubectl("-n", "chainfit-system", "patch", "lease", "chainfit", *HOLD)
        cluster.kubelet.resume()
        relay.passing = True
        eventually(lambda: old.get("/readyz").status == 200 and old.metric("instances"))
        more_cycles(old, 4)
        assert not cluster.ours(SERVICE)
        cluster.kubectl("-n", "chainfit-system", "patch", "lease", "chainfit", *FREE)
        reaches(cluster, "web", "Running")


def test_a_folder_is_placed_and_consolidated_without_a_gap(cluster, tmp_path):
    for name in ("n1", "n2"):
        cluster.add_node(name)
    folder = tmp_path / "chains"
    for name in ("one", "two"):
        write(folder / f"{name}.yaml", small(name, 3))
    settings = {"consolidateEvery": "1s", "settle": "0s", "removeAfter": "1s"}
    with installed(cluster, tmp_path, controller=settings) as start:
        controller = start("--chains", folder, "-n", cluster.namespace)
        eventually(lambda: controller.metric("chains", state="running") == 2)
        gaps = Gaps(cluster)
        for name in ("one", "two"):
            write(folder / f"{name}.yaml", small(name, 1))
        eventually(lambda: any(RELEASED in labels_of(node) for node in cluster.api.items(NODE)))
        assert len(set(cluster.running().values())) == 1
        assert not gaps.found()
        eventually(lambda: controller.metric("migrations_total", result="done") == 1)
        (folder / "one.yaml").unlink()
        eventually(lambda: list(cluster.ours(DEPLOYMENT)) == ["two-a-0"])
