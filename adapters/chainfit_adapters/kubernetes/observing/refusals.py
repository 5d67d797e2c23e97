"""Reads from a pod that the scheduler or the kubelet will not have it on its node."""

import re
from typing import NamedTuple

from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object

_ON_ANY_NODE = re.compile(
    r"unbound immediate PersistentVolumeClaims|(persistentvolumeclaim|resourceclaim) \"",
    re.IGNORECASE,
)
"""The scheduler's words for a claim that is missing or unbound. Another node would not help."""


class PodRefusal(NamedTuple):
    message: str
    """In the platform's own words."""
    final: bool
    """The kubelet never reconsiders a pod, while the scheduler keeps trying."""


def refusal_of(pod: Object) -> PodRefusal | None:
    status = pod.get("status") or {}
    if objects.is_terminating(pod):
        return None
    if status.get("reason") and status.get("phase") in ("Failed", "Pending"):
        words = ": ".join(filter(None, (status["reason"], status.get("message"))))
        return PodRefusal(words, final=True)
    verdict = objects.condition(pod, "PodScheduled")
    message = str(verdict.get("message") or "Unschedulable")
    # A nominated pod is only waiting for the pods that were preempted for it.
    if verdict.get("reason") != "Unschedulable" or status.get("nominatedNodeName"):
        return None
    return None if _ON_ANY_NODE.search(message) else PodRefusal(message, final=False)
