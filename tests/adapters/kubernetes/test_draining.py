"""Draining nodes and connections, as far as that shows without a cluster."""

from dataclasses import replace

import pytest

from chainfit_adapters.kubernetes.changing.evictions import needs_renewal
from chainfit_adapters.kubernetes.objects import (
    DRAINED,
    DRAINING,
    MANAGED_BY,
    MANAGER,
    NAME,
    RELEASED,
    ROLE,
)
from chainfit_adapters.kubernetes.rendering.manifests import chain_objects
from chainfit_adapters.kubernetes.steering.selection import steering_of
from tests.adapters.kubernetes.samples import (
    HELPER,
    chain,
    deployed,
    function,
    named,
    node,
    observed,
)

CORDON = {"unschedulable": True}
REMOVAL = {"taints": [{"key": "karpenter.sh/disrupted", "effect": "NoSchedule"}]}


@pytest.mark.parametrize(
    ("labels", "spec", "draining"),
    [
        ({}, {}, False),
        ({}, CORDON, True),
        ({}, REMOVAL, True),
        ({RELEASED: "marked"}, CORDON, True),
        ({RELEASED: "cordoned"}, CORDON, False),
        ({RELEASED: "cordoned"}, CORDON | REMOVAL, True),
        ({DRAINED: "true"}, CORDON, False),
    ],
)
def test_a_node_is_draining_if_someone_else_has_closed_it(labels, spec, draining):
    (host,) = observed([node("n1", labels=labels, spec=spec)]).substrate.hosts
    assert host.draining == draining
    assert not (draining and (host.schedulable or host.released))


def test_a_released_node_that_is_being_rebooted_is_not_taken_back():
    released = node("n1", labels={RELEASED: "cordoned"}, spec=CORDON)
    released["metadata"]["annotations"] = {"weave.works/kured-reboot-in-progress": "2026"}
    assert not observed([released]).substrate.hosts[0].released


@pytest.mark.parametrize(
    ("ours", "spec", "held"), [(False, {}, True), (False, CORDON, False), (True, {}, False)]
)
def test_neither_our_budget_nor_any_during_a_drain_holds_an_instance(ours, spec, held):
    marks = {"labels": {MANAGED_BY: MANAGER}, "annotations": {NAME: "keep"}} if ours else {}
    budget = {
        "kind": "PodDisruptionBudget",
        "metadata": {"name": "keep", "namespace": "edge", **marks},
        "spec": {"selector": {}},
    }
    objects = deployed(chain(function("a")), onto=[node("n1")])
    objects[0]["spec"] = spec
    ((_, instance),) = observed([*objects, budget]).instances()
    assert bool(instance.hold) == held


@pytest.mark.parametrize(
    ("left", "draining_for", "moving", "renewed"),
    [
        (170, None, False, False),
        (110, None, False, True),
        (10, 100, False, False),
        (150, 100, True, True),
        (10, 28 * 60, True, False),
    ],
)
def test_a_drain_is_held_only_while_it_makes_progress(left, draining_for, moving, renewed):
    assert needs_renewal(left, draining_for, moving, timeout=180) == renewed


def test_an_instance_whose_old_pod_is_still_held_is_not_ready():
    objects = deployed(chain(function("a")))
    named(objects, "Deployment")["web-a-0"]["spec"]["minReadySeconds"] = 65
    assert not observed(objects).chains[0].ready


def test_no_service_selects_a_draining_pod():
    lanes = (function(name, minInstances=2) for name in "ab")
    objects = deployed(chain(*lanes, function("c", shared=True), balancer=HELPER))
    for service in named(objects, "Service").values():
        assert service["spec"]["selector"][ROLE] != DRAINING


@pytest.mark.parametrize(("options", "seconds"), [({}, 5), ({"drainTimeout": "30s"}, 30)])
def test_a_chain_says_how_long_its_pods_drain(options, seconds):
    (placement,) = observed(deployed(chain(function("a"), kubernetes=options))).chains
    assert steering_of(placement).drain_seconds == seconds


def test_only_a_recreated_instance_stops_first_and_that_is_no_drift():
    objects = deployed(chain(function("a"), function("b")))
    placement = replace(observed(objects).chains[0], recreated=frozenset(["web-b-0"]))
    made = chain_objects(placement, {}).deployments
    limits = [item["spec"]["strategy"]["rollingUpdate"] for item in made]
    assert limits == [{"maxSurge": 1, "maxUnavailable": 0}, {"maxSurge": 0, "maxUnavailable": 1}]
    assert observed([*objects, *made]).chains[0].ready
