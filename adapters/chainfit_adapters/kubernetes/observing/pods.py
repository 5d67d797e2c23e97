"""What is kept of each pod. It is little, because a large cluster has 150,000 of them."""

from typing import NamedTuple

from chainfit.model.substrate import Host
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.rescheduling import Labels, labels_if_evictable
from chainfit_adapters.kubernetes.requests import Amounts, pod_requests
from chainfit_adapters.kubernetes.scheduling.addresses import Address, static_addresses
from chainfit_adapters.kubernetes.scheduling.anti_affinity import (
    AntiAffinityTerm,
    anti_affinity_terms,
)
from chainfit_adapters.kubernetes.scheduling.facts import (
    DEFAULT_NAMESPACE,
    AddressHolder,
    ClusterFacts,
)
from chainfit_adapters.kubernetes.scheduling.owners import Owner, owner_of_pod
from chainfit_adapters.kubernetes.scheduling.volumes import Mount, claim_names

_FINISHED = ("Succeeded", "Failed")


class Constraints(NamedTuple):
    """What a pod holds or forbids, beyond its requests."""

    anti_affinity: tuple[AntiAffinityTerm, ...]
    claims: tuple[str, ...]
    addresses: tuple[Address, ...]
    owner: Owner | None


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
    priority: int = 0
    """Read only from the pods that others made and that could leave their node."""
    constraints: Constraints | None = None
    evictable: Labels | None = None
    """Its labels, if it is another's pod that a node autoscaler may evict."""


def read_pod(pod: Object) -> Pod | None:
    """None if it takes no room on any node."""
    spec = pod["spec"]
    status = pod.get("status") or {}
    bound = spec.get("nodeName")
    # The scheduler keeps room for a pod that others are being preempted for.
    if not (bound or status.get("nominatedNodeName")) or status.get("phase") in _FINISHED:
        return None
    node = str(bound or status["nominatedNodeName"])
    requests = pod_requests(spec, status)
    constraints = _constraints(pod)
    if objects.is_terminating(pod) or _belongs_to_its_node(pod["metadata"]):
        return Pod(node, requests, False, constraints=constraints)
    if not objects.is_labelled(pod):
        priority = int(spec.get("priority") or 0)
        labels = labels_if_evictable(pod)
        return Pod(
            node, requests, True, priority=priority, constraints=constraints, evictable=labels
        )
    if not bound:
        instance = objects.labels_of(pod).get(objects.INSTANCE)
        return Pod(node, requests, True, nominated_for=instance, constraints=constraints)
    revision = objects.annotations_of(pod).get(objects.REVISION)
    return Pod(node, requests, True, revision, objects.holds(pod, "Ready"), constraints=constraints)


def _constraints(pod: Object) -> Constraints | None:
    """A terminating pod still repels others, but its claims and addresses are about to be free."""
    terms = tuple(anti_affinity_terms(pod)) if "affinity" in pod["spec"] else ()
    if objects.is_terminating(pod):
        return Constraints(terms, (), (), None) if terms else None
    namespace = str(pod["metadata"].get("namespace") or DEFAULT_NAMESPACE)
    claims = tuple(claim_names(pod["spec"]))
    addresses = tuple(static_addresses(objects.annotations_of(pod), namespace))
    if not (terms or claims or addresses):
        return None
    return Constraints(terms, claims, addresses, owner_of_pod(pod))


def add_constraints(
    facts: ClusterFacts, key: tuple[str, str], held: Constraints, host: Host
) -> None:
    """Adds those of the pod with this namespace and name, which is on `host`."""
    namespace = key[0] or DEFAULT_NAMESPACE
    name = f"{namespace}/{key[1]}"
    for term in held.anti_affinity:
        if (domain := host.labels.get(term.topology_key)) is not None:
            pod_by_domain = facts.anti_affinity.setdefault(term, {})
            pod_by_domain[domain] = min(name, pod_by_domain.get(domain, name))
    # What a pod on a failed node holds must not keep its replacement from starting.
    if not host.down:
        for claim in held.claims:
            mount = Mount(host.name, held.owner)
            facts.storage.mounts.setdefault((namespace, claim), set()).add(mount)
        for address in held.addresses:
            holder = AddressHolder(namespace, key[1], held.owner)
            facts.addresses.setdefault(address, set()).add(holder)


def _belongs_to_its_node(metadata: Object) -> bool:
    """Whether it is a DaemonSet's pod or a static one, which would go with the node."""
    owners = metadata.get("ownerReferences") or ()
    return any(owner["kind"] in ("DaemonSet", "Node") for owner in owners) or (
        "kubernetes.io/config.mirror" in (metadata.get("annotations") or ())
    )
