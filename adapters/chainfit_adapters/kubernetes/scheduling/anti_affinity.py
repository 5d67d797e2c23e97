"""The required anti-affinity of running pods, which also binds pods that state none themselves."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.scheduling.selectors import (
    NodeRule,
    Requirement,
    Selector,
    label_selector,
    selects,
)

_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


class AntiAffinityTerm(NamedTuple):
    pods: Selector
    namespaces: tuple[str, ...]
    namespace_selector: Selector | None
    """Selects further namespaces by their labels."""
    topology_key: str

    def repels(
        self, labels: Mapping[str, str], namespace: str, namespace_labels: Mapping[str, str]
    ) -> bool:
        in_scope = namespace in self.namespaces or (
            self.namespace_selector is not None
            and selects(self.namespace_selector, namespace_labels)
        )
        return in_scope and selects(self.pods, labels)

    def rule(self, pod_by_domain: Mapping[str, str]) -> NodeRule:
        """`pod_by_domain` names a pod with this term for each value of the topology key."""
        elsewhere = Requirement(self.topology_key, "NotIn", frozenset(pod_by_domain))
        others = " and its like" if len(pod_by_domain) > 1 else ""
        reason = f"the anti-affinity of the pod {min(pod_by_domain.values())}{others} forbids it"
        return NodeRule(((elsewhere,),), reason)


def anti_affinity_terms(pod: Object) -> Iterator[AntiAffinityTerm]:
    """The API server has already merged `matchLabelKeys` into each term's selector."""
    anti_affinity = (pod["spec"].get("affinity") or {}).get("podAntiAffinity") or {}
    for term in anti_affinity.get(_REQUIRED) or ():
        if term.get("labelSelector") is None:
            continue
        namespaces = tuple(map(str, term.get("namespaces") or ()))
        by_label = term.get("namespaceSelector")
        if not namespaces and by_label is None:
            namespaces = (str(pod["metadata"].get("namespace") or "default"),)
        yield AntiAffinityTerm(
            label_selector(term["labelSelector"]),
            namespaces,
            None if by_label is None else label_selector(by_label),
            str(term["topologyKey"]),
        )
