"""What a cluster says about where pods may run, beyond its nodes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from chainfit.model.snapshot import Quota
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.requests import Amounts, amounts
from chainfit_adapters.kubernetes.scheduling.addresses import Address
from chainfit_adapters.kubernetes.scheduling.anti_affinity import AntiAffinityTerm
from chainfit_adapters.kubernetes.scheduling.limit_ranges import LimitRange, read_limit_ranges
from chainfit_adapters.kubernetes.scheduling.owners import Owner
from chainfit_adapters.kubernetes.scheduling.quotas import read_quota
from chainfit_adapters.kubernetes.scheduling.selectors import Selector, equalities, label_text
from chainfit_adapters.kubernetes.scheduling.volumes import (
    Storage,
    read_claim,
    read_storage_class,
    read_volume,
)

DEFAULT_NAMESPACE = "default"
"""Where kubectl puts an object that names no namespace."""

_NODE_SELECTORS = ("scheduler.alpha.kubernetes.io/node-selector", "openshift.io/node-selector")
"""Annotations of a namespace from which admission gives its pods a nodeSelector."""


class RuntimeClass(NamedTuple):
    overhead: Amounts
    node_selector: Selector


class PriorityClass(NamedTuple):
    value: int
    preempts: bool
    is_default: bool


class AddressHolder(NamedTuple):
    namespace: str
    pod: str
    owner: Owner | None


class ExpendablePods(NamedTuple):
    """The pods of one node that only hold room."""

    highest_priority: int
    free_beside: Amounts
    """What the node has left while they stay."""


@dataclass
class ClusterFacts:
    """Filled while a cluster is observed, and only read afterwards.

    A kind that could not be read looks as if it had no objects.
    """

    limit_ranges: dict[str, list[LimitRange]] = field(default_factory=dict)
    """By namespace."""
    storage: Storage = field(default_factory=Storage)
    runtime_classes: dict[str, RuntimeClass] = field(default_factory=dict)
    priority_classes: dict[str, PriorityClass] = field(default_factory=dict)
    namespace_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    namespace_node_selectors: dict[str, Selector] = field(default_factory=dict)
    anti_affinity: dict[AntiAffinityTerm, dict[str, str]] = field(default_factory=dict)
    """For each term, a pod that has it in each topology domain."""
    addresses: dict[Address, set[AddressHolder]] = field(default_factory=dict)
    expendable: dict[str, ExpendablePods] = field(default_factory=dict)
    """By node."""
    quotas: list[Quota] = field(default_factory=list, compare=False)
    kubelet_versions: set[str] = field(default_factory=set, compare=False)
    deployments: dict[tuple[str, str], Object] | None = field(default=None, compare=False)
    """Ours, by namespace and name. None if the objects did not show what runs."""

    def add(self, item: Object) -> None:
        """Takes an object of any of the optional kinds."""
        name = str(item["metadata"]["name"])
        namespace = str(item["metadata"].get("namespace") or DEFAULT_NAMESPACE)
        match item["kind"]:
            case "LimitRange":
                ranges = self.limit_ranges.setdefault(namespace, [])
                ranges += read_limit_ranges(item)
                ranges.sort(key=lambda entry: entry.name)
            case "ResourceQuota":
                if quota := read_quota(item):
                    self.quotas.append(quota)
            case "PersistentVolumeClaim":
                self.storage.claims[namespace, name] = read_claim(item)
            case "PersistentVolume":
                self.storage.volumes[name] = read_volume(item)
            case "StorageClass":
                self.storage.classes[name] = read_storage_class(item)
            case "RuntimeClass":
                self.runtime_classes[name] = RuntimeClass(
                    amounts((item.get("overhead") or {}).get("podFixed")),
                    equalities((item.get("scheduling") or {}).get("nodeSelector")),
                )
            case "PriorityClass":
                self.priority_classes[name] = PriorityClass(
                    int(item["value"]),
                    item.get("preemptionPolicy") != "Never",
                    item.get("globalDefault") is True,
                )
            case "Namespace":
                self._add_namespace(name, item)

    def _add_namespace(self, name: str, item: Object) -> None:
        labels = objects.labels_of(item)
        self.namespace_labels[name] = {key: label_text(value) for key, value in labels.items()}
        stated = ",".join(objects.annotations_of(item).get(key) or "" for key in _NODE_SELECTORS)
        pairs = (pair.partition("=") for pair in stated.split(",") if "=" in pair)
        if selector := equalities({key.strip(): value.strip() for key, _, value in pairs}):
            self.namespace_node_selectors[name] = selector

    def labels_of_namespace(self, name: str) -> Mapping[str, str]:
        """Every namespace has its name as a label, so that one is known even if it was not read."""
        return {"kubernetes.io/metadata.name": name, **self.namespace_labels.get(name, {})}

    def priority_class(self, name: str | None) -> PriorityClass:
        """That of a pod which names this class, or none."""
        if name in self.priority_classes:
            return self.priority_classes[name]
        defaults = (entry for entry in self.priority_classes.values() if entry.is_default)
        return min(defaults, default=PriorityClass(0, preempts=True, is_default=True))
