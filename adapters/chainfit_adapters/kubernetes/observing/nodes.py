"""Nodes as hosts, before their pods are counted."""

import math

from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.quantity import CPU, PODS, SECOND
from chainfit.model.substrate import Host, Taint
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.rescheduling import is_kept_from_scale_down
from chainfit_adapters.kubernetes.requests import amounts
from chainfit_adapters.kubernetes.scheduling.selectors import label_text

CORDONED = "cordoned"
MARKED = "marked"
"""Values of the label on a released node: whether the cordon is ours too."""

_CORDON_TAINT = "node.kubernetes.io/unschedulable"
_REMOVAL_TAINTS = frozenset(
    ["ToBeDeletedByClusterAutoscaler", "karpenter.sh/disrupted", "karpenter.sh/disruption"]
)
_REBOOT_ANNOTATION = "weave.works/kured-reboot-in-progress"


def is_cordoned(node: Object) -> bool:
    return (node.get("spec") or {}).get("unschedulable") is True


def _is_claimed_by_a_tool(node: Object) -> bool:
    """Whether an autoscaler or an upgrade tool says that it is removing or rebooting the node."""
    taints = {taint["key"] for taint in (node.get("spec") or {}).get("taints") or ()}
    return bool(taints & _REMOVAL_TAINTS or _REBOOT_ANNOTATION in objects.annotations_of(node))


def is_being_drained(node: Object) -> bool:
    """By someone else. An eviction cannot be seen, but every drain begins by closing the node."""
    marks = valid_marks(node)
    our_cordon = objects.DRAINED in marks or marks.get(objects.RELEASED) == CORDONED
    return _is_claimed_by_a_tool(node) or (is_cordoned(node) and not our_cordon)


def valid_marks(node: Object) -> dict[str, str]:
    """Our labels, less those that claim a cordon which someone has since lifted or taken over."""
    if _is_claimed_by_a_tool(node):
        return {}
    marks = {
        k: v for k, v in objects.labels_of(node).items() if k in (objects.RELEASED, objects.DRAINED)
    }
    setters = [
        entry.get("manager")
        for entry in (node["metadata"].get("managedFields") if marks else None) or ()
        if "f:unschedulable" in (entry.get("fieldsV1") or {}).get("f:spec", {})
    ]
    if is_cordoned(node) and (objects.MANAGER in setters or not setters):
        return marks
    return {label: value for label, value in marks.items() if value == MARKED}


def counts_as_down_at(node: Object, settings: KubernetesSettings) -> float:
    """The time, if the node stays as it is. Infinite while it is Ready."""
    since = objects.condition(node, "Ready").get("lastTransitionTime")
    if not since or objects.holds(node, "Ready"):
        return math.inf
    return objects.seconds(since) + settings.down_after / SECOND


def read_node(node: Object, settings: KubernetesSettings, now: float) -> Host:
    spec = node.get("spec") or {}
    status = node.get("status") or {}
    labels = {str(key): label_text(value) for key, value in objects.labels_of(node).items()}
    offered = amounts(status.get("allocatable") or status.get("capacity"))
    report = objects.condition(node, "Ready")
    ready = not report or objects.holds(node, "Ready")
    cordoned = is_cordoned(node)
    draining = is_being_drained(node)
    mark = valid_marks(node).get(objects.RELEASED)
    down = now >= counts_as_down_at(node, settings)
    usable = ready and not objects.is_terminating(node)
    return Host(
        name=str(node["metadata"]["name"]),
        capacity={CPU: 0} | {name: n for name, n in offered.items() if n or name == PODS},
        rack=labels.get(settings.rack_label, ""),
        labels=labels,
        taints=tuple(
            Taint(str(taint["key"]), label_text(taint.get("value") or ""), str(taint["effect"]))
            for taint in spec.get("taints") or ()
            if taint["key"] != _CORDON_TAINT  # That taint only mirrors the cordon.
        ),
        schedulable=usable and not (cordoned or draining),
        draining=draining,
        # The node's pods decide the rest, once they are known.
        reschedulable=not is_kept_from_scale_down(node),
        down=down,
        not_ready=not (ready or down),
        # Lifting our mark would not bring back a node that is off or that someone else has closed.
        released=usable and (mark == CORDONED or (mark == MARKED and not cordoned)),
    )
