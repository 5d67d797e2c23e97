"""Reads from a pod that the scheduler or the kubelet will not have it on its node."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from chainfit.model.placement import Placement
from chainfit.model.snapshot import HostRefusal
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.rendering.deployment import pin_of_pod

_REMEMBERED_SECONDS = 600
"""How long a pod that the kubelet rejected keeps its function off that node."""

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


class RefusedPod(NamedTuple):
    namespace: str
    instance: str
    host: str
    refusal: PodRefusal
    created: float


def read_refused_pod(pod: Object) -> RefusedPod | None:
    """None unless it is the pod of an instance, and refused."""
    if not (objects.is_labelled(pod) and (refusal := refusal_of(pod))):
        return None
    metadata = pod["metadata"]
    instance = objects.labels_of(pod).get(objects.INSTANCE)
    if not (instance and (host := pin_of_pod(pod))):
        return None
    created = metadata.get("creationTimestamp")
    namespace = str(metadata.get("namespace") or "")
    return RefusedPod(
        namespace, instance, host, refusal, objects.seconds(created) if created else 0
    )


def current_refusals(
    pods: Iterable[RefusedPod], chains: Iterable[Placement], now: float, patience: float
) -> tuple[tuple[HostRefusal, ...], list[str]]:
    """The refusals that still count, and a warning for each that holds an instance up.

    The scheduler's counts once it has lasted for `patience` seconds.
    """
    newest: dict[tuple[str, str], dict[str, PodRefusal]] = {}
    for pod in sorted(pods, key=lambda pod: pod.created):
        age = now - pod.created
        if age < _REMEMBERED_SECONDS if pod.refusal.final else age >= patience:
            newest.setdefault((pod.namespace, pod.instance), {})[pod.host] = pod.refusal
    refusals = []
    warnings = []
    for placement in chains if newest else ():
        namespace = placement.key.namespace
        for instance in placement.instances:
            for host, refusal in sorted(newest.get((namespace, instance.name), {}).items()):
                runs_there = host == instance.host and instance.state == "ready"
                if runs_there and refusal.final:
                    continue  # The kubelet has accepted a later pod.
                refusals.append(
                    HostRefusal(placement.key, instance.function, host, refusal.message)
                )
                name = f"{namespace}/{instance.name}"
                if runs_there:
                    warnings.append(
                        f"the restart of {name} cannot finish, and its old pod serves on. "
                        f"{host} does not take a second one: {refusal.message}"
                    )
                elif host == instance.host:
                    warnings.append(f"{host} does not take {name}: {refusal.message}")
    return tuple(refusals), warnings
