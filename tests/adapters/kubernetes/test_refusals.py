import pytest

from chainfit.planner import plan
from chainfit_adapters.kubernetes.objects import timestamp
from chainfit_adapters.kubernetes.observing.refusals import refusal_of
from tests.adapters.kubernetes.samples import chain, deployed, function, named, node, observed

NOW = 1_800_000_000
REJECTED = {"phase": "Failed", "reason": "OutOfcpu", "message": "its own words"}
PENDING = {
    "phase": "Pending",
    "conditions": [{"type": "PodScheduled", "reason": "Unschedulable", "message": "its own words"}],
}


@pytest.mark.parametrize(
    ("message", "is_refusal"),
    [
        ("0/1 nodes are available: 1 Insufficient cpu. no new claims to deallocate", True),
        ("0/2 nodes are available: 1 node(s) had volume node affinity conflict", True),
        ("pod has unbound immediate PersistentVolumeClaims", False),
        ('0/2 nodes are available: persistentvolumeclaim "rules" not found', False),
    ],
)
def test_only_what_another_node_could_cure_is_a_refusal(message, is_refusal):
    verdict = {"type": "PodScheduled", "reason": "Unschedulable", "message": message}
    refusal = refusal_of({"metadata": {}, "status": {"conditions": [verdict]}})
    assert bool(refusal) == is_refusal


def refused(status, age):
    """A snapshot in which the one pod of the chain has this status."""
    objects = deployed(chain(function("a")), onto=[node("n1")])
    (pod,) = named(objects, "Pod").values()
    pod["status"] = status
    pod["metadata"]["creationTimestamp"] = timestamp(NOW - age)
    return observed(objects, now=NOW)


@pytest.mark.parametrize(
    ("status", "age", "counts"),
    [(REJECTED, 0, True), (REJECTED, 3600, False), (PENDING, 1, False), (PENDING, 3600, True)],
)
def test_the_kubelets_refusal_counts_at_once_and_the_schedulers_after_a_while(status, age, counts):
    snapshot = refused(status, age)
    assert [refusal.host for refusal in snapshot.refusals] == ["n1"] * counts
    assert any("its own words" in warning for warning in snapshot.warnings) == counts


def quota(hard, used=None, **spec):
    return {
        "kind": "ResourceQuota",
        "metadata": {"name": "team", "namespace": "edge"},
        "spec": {"hard": hard, **spec},
        "status": {"used": used or {}},
    }


def test_a_quota_is_read_in_the_planners_units():
    hard = {
        "cpu": "4",
        "requests.cpu": "3",
        "limits.memory": "2Gi",
        "requests.ephemeral-storage": "1Gi",
        "requests.example.com/nic": "2",
        "count/pods": "1",
        "requests.storage": "1Ti",
        "services": "5",
    }
    (found,) = observed([quota(hard, {"requests.cpu": "500m", "count/pods": "3"})]).quotas
    assert found.free == {
        "cpu": 2500,
        "limits.memory": 2 * 2**30,
        "disk": 2**30,
        "example.com/nic": 2,
        "pods": 0,
    }


@pytest.mark.parametrize(("scope", "binds"), [("NotTerminating", True), ("BestEffort", False)])
def test_a_quota_for_other_pods_is_left_out(scope, binds):
    assert bool(observed([quota({"pods": "0"}, scopes=[scope])]).quotas) == binds


@pytest.mark.parametrize(("cpu", "fits"), [("2", True), ("2001m", False)])
@pytest.mark.parametrize("key", ["requests.cpu", "limits.cpu"])
def test_plans_keep_within_a_quota(key, cpu, fits):
    options = {"guaranteed": True}
    subject = chain(function("a", cpu, perInstance={"memory": "1Gi"}, kubernetes=options))
    (decision,) = plan(observed([node("n1"), quota({key: "2"})]), [subject]).decisions
    assert bool(decision.placement) == fits
    assert fits or "team" in decision.rejection.reason
