"""Where a pod's claims can be mounted: the scheduler's VolumeBinding and VolumeZone filters."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from chainfit.model.quantity import kubernetes_amount
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.scheduling.owners import Owner
from chainfit_adapters.kubernetes.scheduling.selectors import (
    NODE_NAME,
    NodeRule,
    Requirement,
    Selector,
    described,
    label_selector,
    label_text,
    node_selector_terms,
    selects,
)

ONE_POD = "ReadWriteOncePod"
ONE_NODE = "ReadWriteOnce"

_ANYWHERE: tuple[Selector, ...] = ((),)
_SELECTED_NODE = "volume.kubernetes.io/selected-node"
_DEFAULT_CLASS = "storageclass.kubernetes.io/is-default-class"
_NO_PROVISIONER = "kubernetes.io/no-provisioner"
_ZONE_LABELS = {
    f"{prefix}.kubernetes.io/{level}": f"topology.kubernetes.io/{level}"
    for prefix in ("topology", "failure-domain.beta")
    for level in ("zone", "region")
}
"""Each label by which a volume may name its zone or region, with the label's current name."""


class Claim(NamedTuple):
    name: str
    volume: str
    """Empty until it is bound."""
    storage_class: str | None
    """None stands for the cluster's default class."""
    access_modes: frozenset[str]
    size: int
    selector: Selector
    selected_node: str
    """The node for which a volume is being made."""

    @property
    def exclusive_to(self) -> str | None:
        """ONE_POD or ONE_NODE, if only one of them can mount it at a time."""
        return next((mode for mode in (ONE_POD, ONE_NODE) if self.access_modes == {mode}), None)


class Mount(NamedTuple):
    node: str
    owner: Owner | None


class Volume(NamedTuple):
    affinity: tuple[Selector, ...]
    labels: dict[str, str]
    storage_class: str
    access_modes: frozenset[str]
    size: int
    reserved_for: str
    """The name of the claim that it belongs to, if any."""


class StorageClass(NamedTuple):
    topologies: tuple[Selector, ...]
    """The nodes for which it can make a volume. Empty if it makes none."""
    waits_for_pod: bool
    is_default: bool


def read_claim(item: Object) -> Claim:
    spec = item["spec"]
    requests = (spec.get("resources") or {}).get("requests") or {}
    storage_class = spec.get("storageClassName")
    return Claim(
        str(item["metadata"]["name"]),
        str(spec.get("volumeName") or ""),
        None if storage_class is None else str(storage_class),
        frozenset(spec.get("accessModes") or ()),
        kubernetes_amount("storage", str(requests.get("storage", 0))),
        label_selector(spec.get("selector") or {}),
        objects.annotations_of(item).get(_SELECTED_NODE, ""),
    )


def read_volume(item: Object) -> Volume:
    spec = item["spec"]
    required = (spec.get("nodeAffinity") or {}).get("required")
    return Volume(
        node_selector_terms(required) if required else _ANYWHERE,
        {key: label_text(value) for key, value in objects.labels_of(item).items()},
        str(spec.get("storageClassName") or ""),
        frozenset(spec.get("accessModes") or ()),
        kubernetes_amount("storage", str((spec.get("capacity") or {}).get("storage", 0))),
        str((spec.get("claimRef") or {}).get("name") or ""),
    )


def read_storage_class(item: Object) -> StorageClass:
    allowed = tuple(
        tuple(
            Requirement(str(entry["key"]), "In", frozenset(map(label_text, entry["values"])))
            for entry in term.get("matchLabelExpressions") or ()
        )
        for term in item.get("allowedTopologies") or ()
    )
    return StorageClass(
        () if item.get("provisioner") == _NO_PROVISIONER else allowed or _ANYWHERE,
        item.get("volumeBindingMode") == "WaitForFirstConsumer",
        label_text(objects.annotations_of(item).get(_DEFAULT_CLASS)) == "true",
    )


def claim_names(pod_spec: Object) -> Iterator[str]:
    for volume in pod_spec.get("volumes") or ():
        source = volume.get("persistentVolumeClaim")
        if isinstance(source, dict):
            yield str(source.get("claimName"))


def ephemeral_claims(pod_spec: Object) -> Iterator[Claim]:
    """The claims that Kubernetes will make for each pod, named after their volumes."""
    for volume in pod_spec.get("volumes") or ():
        try:
            spec = volume["ephemeral"]["volumeClaimTemplate"]["spec"]
            yield read_claim({"metadata": {"name": volume["name"]}, "spec": spec})
        except (LookupError, TypeError, ValueError, AttributeError):
            continue  # Another kind of volume, or a faulty one that the API server will refuse.


@dataclass
class Storage:
    claims: dict[tuple[str, str], Claim] = field(default_factory=dict)
    """By namespace and name."""
    volumes: dict[str, Volume] = field(default_factory=dict)
    classes: dict[str, StorageClass] = field(default_factory=dict)
    mounts: dict[tuple[str, str], set[Mount]] = field(default_factory=dict)
    """The pods on working nodes that use each claim."""

    def rules(self, namespace: str, claim: Claim, replaced: Owner | None) -> Iterator[NodeRule]:
        """The pod of `replaced` can stop to make way, so its hold on the claim does not count."""
        whose = f"the volume of its claim {claim.name}"
        if volume := self.volumes.get(claim.volume):
            if volume.affinity != _ANYWHERE:
                yield NodeRule(volume.affinity, f"{whose} needs {described(volume.affinity)}")
            yield from _zone_rules(volume, whose)
        elif claim.selected_node and not claim.volume:
            reason = f"{whose} is being made for {claim.selected_node}"
            yield _only_on({claim.selected_node}, reason)
        elif not claim.volume and () not in (terms := self._nodes_that_could_bind(claim)):
            where = f"only with {described(terms)}" if terms else "nowhere"
            yield NodeRule(terms, f"{whose} can be had {where}")
        mounts = self.mounts.get((namespace, claim.name), ())
        nodes = {mount.node for mount in mounts if replaced is None or mount.owner != replaced}
        if claim.exclusive_to and nodes:
            reason = f"its claim {claim.name} is {claim.exclusive_to} and in use on {min(nodes)}"
            yield _only_on(nodes if claim.exclusive_to == ONE_NODE else set(), reason)

    def _nodes_that_could_bind(self, claim: Claim) -> tuple[Selector, ...]:
        """The nodes that reach a free volume which suits the claim, or can have one made."""
        name = claim.storage_class
        if name is None:
            defaults = (known for known, entry in self.classes.items() if entry.is_default)
            name = min(defaults, default="")
        storage_class = self.classes.get(name)
        if storage_class is None or not storage_class.waits_for_pod:
            # The volume is chosen without regard to the pod, so nothing is known until then.
            return _ANYWHERE
        if not (self.volumes or storage_class.topologies):
            return _ANYWHERE  # The volumes were not read.
        suitable = (
            volume
            for _, volume in sorted(self.volumes.items())
            if volume.reserved_for in ("", claim.name)
            and volume.storage_class == name
            and volume.size >= claim.size
            and volume.access_modes >= claim.access_modes
            and selects(claim.selector, volume.labels)
        )
        reached = (term for volume in suitable for term in volume.affinity)
        return tuple(dict.fromkeys((*storage_class.topologies, *reached)))


def _only_on(nodes: set[str], reason: str) -> NodeRule:
    return NodeRule(((Requirement(NODE_NAME, "In", frozenset(nodes)),),), reason)


def _zone_rules(volume: Volume, whose: str) -> Iterator[NodeRule]:
    """Older volumes name their zones in labels. The scheduler exempts nodes that are in no zone."""
    in_no_zone = tuple(Requirement(label, "DoesNotExist") for label in _ZONE_LABELS)
    for label, current in _ZONE_LABELS.items():
        if label in volume.labels:
            zones = frozenset(volume.labels[label].split("__"))
            by_label = (Requirement(label, "In", zones),)
            by_current = (Requirement(label, "DoesNotExist"), Requirement(current, "In", zones))
            reason = f"{whose} is in {' or '.join(sorted(zones))}"
            yield NodeRule((by_label, by_current, in_no_zone), reason)
