"""Which pods of others a node autoscaler would evict in order to remove their node.

The rules are the Cluster Autoscaler's defaults, with Karpenter's opt-out. chainfit evicts none of
these pods itself. It only tells whether taking its own instances off their node could be of use.
"""

from collections.abc import Sequence
from functools import lru_cache

from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.disruption_budgets import covers, hold_on
from chainfit_adapters.kubernetes.scheduling.selectors import label_text

Labels = tuple[tuple[str, str], ...]

_SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
_SAFE_VOLUMES = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"
_KEEP_NODE = "cluster-autoscaler.kubernetes.io/scale-down-disabled"
_DO_NOT_DISRUPT = "karpenter.sh/do-not-disrupt"


def is_kept_from_scale_down(node: Object) -> bool:
    annotations = objects.annotations_of(node)
    return any(label_text(annotations.get(key)) == "true" for key in (_KEEP_NODE, _DO_NOT_DISRUPT))


def labels_if_evictable(pod: Object) -> Labels | None:
    """None if the pod itself forbids its eviction. Otherwise budgets decide, by these labels."""
    annotations = objects.annotations_of(pod)
    safe = label_text(annotations.get(_SAFE_TO_EVICT))
    if safe == "false" or label_text(annotations.get(_DO_NOT_DISRUPT)) == "true":
        return None
    owners = pod["metadata"].get("ownerReferences") or ()
    replaced = any(owner.get("controller") for owner in owners)
    if safe == "true" or (replaced and not _has_local_storage(pod)):
        return _interned(tuple(objects.labels_of(pod).items()))
    return None


def _has_local_storage(pod: Object) -> bool:
    exempt = str(objects.annotations_of(pod).get(_SAFE_VOLUMES) or "").split(",")
    for volume in pod["spec"].get("volumes") or ():
        on_disk = "emptyDir" in volume and (volume["emptyDir"] or {}).get("medium") != "Memory"
        if (on_disk or "hostPath" in volume) and volume["name"] not in exempt:
            return True
    return False


@lru_cache(maxsize=4096)
def _interned(labels: Labels) -> Labels:
    """The replicas of a workload have equal labels, so one copy serves them all."""
    return labels


def may_be_evicted(labels: Labels | None, namespace: str, budgets: Sequence[Object]) -> bool:
    """`budgets` are those of its namespace. A system pod goes only if a budget says that it may."""
    if labels is None:
        return False
    if namespace == "kube-system" and not any(covers(b, dict(labels)) for b in budgets):
        return False
    return not (budgets and hold_on(dict(labels), budgets))
