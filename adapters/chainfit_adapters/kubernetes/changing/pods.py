"""Tells the pods that a Deployment should have from those that it had before."""

from collections.abc import Iterable

from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.rendering.deployment import pin_of, pin_of_pod, revision_of


def instance_of(pod: Object) -> str:
    return objects.labels_of(pod).get(objects.INSTANCE, "")


def revision_of_pod(pod: Object) -> str | None:
    return objects.annotations_of(pod).get(objects.REVISION)


def has_ended(pod: Object) -> bool:
    return pod["status"].get("phase") in ("Succeeded", "Failed")


def is_ready(pod: Object) -> bool:
    return objects.holds(pod, "Ready") and not (objects.is_terminating(pod) or has_ended(pod))


def has_traffic(pod: Object) -> bool:
    """Whether traffic can be reaching it: only a ready pod with an address is an endpoint."""
    return is_ready(pod) and bool(pod["status"].get("podIP"))


def pods_of(deployment: Object, pods: Iterable[Object]) -> list[Object]:
    """Of any revision and on any node, oldest first."""
    own = (pod for pod in pods if instance_of(pod) == objects.name_of(deployment))
    return sorted(own, key=lambda pod: pod["metadata"]["creationTimestamp"])


def current_pods(deployment: Object, pods: Iterable[Object]) -> list[Object]:
    """Those with the Deployment's revision and pin that are not terminating, oldest first."""
    return [
        pod
        for pod in pods_of(deployment, pods)
        if (revision_of_pod(pod), pin_of_pod(pod)) == (revision_of(deployment), pin_of(deployment))
        and not objects.is_terminating(pod)
    ]


def outdated_pods(deployment: Object, pods: Iterable[Object]) -> list[Object]:
    """The others that have not ended."""
    own = pods_of(deployment, pods)
    current = current_pods(deployment, own)
    return [pod for pod in own if pod not in current and not has_ended(pod)]


def is_running(deployment: Object, pods: Iterable[Object]) -> bool:
    return any(map(is_ready, current_pods(deployment, pods)))
