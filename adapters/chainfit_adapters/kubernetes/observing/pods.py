"""What is kept of each pod. It is little, because a large cluster has 150,000 of them."""

from typing import NamedTuple

from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.requests import Amounts, pod_requests


class Pod(NamedTuple):
    node: str
    requests: Amounts
    occupies: bool
    """Whether it would keep its node from being switched off."""
    revision: str | None = None
    """Set on pods of ours that are bound and not terminating."""
    ready: bool = False
    nominated_for: str | None = None
    """On a pod of ours that waits for others to be preempted: the name of its instance."""


def read_pod(pod: Object) -> Pod | None:
    """None if it takes no room on any node."""
    spec = pod["spec"]
    status = pod.get("status") or {}
    bound = spec.get("nodeName")
    # The scheduler keeps room for a pod that others are being preempted for.
    node = bound or status.get("nominatedNodeName")
    if not node or status.get("phase") in ("Succeeded", "Failed"):
        return None
    requests = pod_requests(spec, status)
    if objects.is_terminating(pod):
        return Pod(str(node), requests, occupies=False)
    if not objects.is_labelled(pod):
        return Pod(str(node), requests, occupies=not _belongs_to_its_node(pod["metadata"]))
    if not bound:
        instance = objects.labels_of(pod).get(objects.INSTANCE)
        return Pod(str(node), requests, occupies=True, nominated_for=instance)
    revision = objects.annotations_of(pod).get(objects.REVISION)
    return Pod(str(node), requests, True, revision, objects.holds(pod, "Ready"))


def _belongs_to_its_node(metadata: Object) -> bool:
    """Whether it is a DaemonSet's pod or a static one, which would go with the node."""
    owners = metadata.get("ownerReferences") or ()
    return any(owner["kind"] in ("DaemonSet", "Node") for owner in owners) or (
        "kubernetes.io/config.mirror" in (metadata.get("annotations") or ())
    )
