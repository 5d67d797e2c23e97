"""Label selectors and node selectors, as hashable values."""

from collections.abc import Mapping
from typing import NamedTuple

from chainfit.model.substrate import Host
from chainfit_adapters.kubernetes.objects import Object

NODE_NAME = ".metadata.name"
"""Stands for a node's name among its labels. No real label can begin with a dot."""


class Requirement(NamedTuple):
    key: str
    operator: str
    values: frozenset[str] = frozenset()

    def is_met(self, labels: Mapping[str, str]) -> bool:
        value = labels.get(self.key)
        if self.operator in ("Exists", "DoesNotExist"):
            return (value is not None) == (self.operator == "Exists")
        if self.operator in ("In", "NotIn"):
            return (value in self.values) == (self.operator == "In")
        try:
            difference = int(value or "") - int(min(self.values))
        except ValueError:
            return False
        return difference > 0 if self.operator == "Gt" else difference < 0


Selector = tuple[Requirement, ...]
"""All of its requirements must be met, so an empty one selects everything."""


def selects(selector: Selector, labels: Mapping[str, str]) -> bool:
    return all(requirement.is_met(labels) for requirement in selector)


def label_text(value: object) -> str:
    """A dump in YAML may have left a label's value unquoted."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def equalities(labels: Mapping[str, object] | None) -> Selector:
    pairs = sorted((labels or {}).items())
    return tuple(Requirement(key, "In", frozenset([label_text(value)])) for key, value in pairs)


def _expressions(entries: list[Object] | None, prefix: str = "") -> Selector:
    return tuple(
        Requirement(
            prefix + entry["key"],
            str(entry["operator"]),
            frozenset(map(label_text, entry.get("values") or ())),
        )
        for entry in entries or ()
    )


def label_selector(selector: Object) -> Selector:
    return equalities(selector.get("matchLabels")) + _expressions(selector.get("matchExpressions"))


def node_selector_terms(selector: Object) -> tuple[Selector, ...]:
    """A node must match one of them. Kubernetes lets a term without requirements match none."""
    terms = (
        _expressions(term.get("matchExpressions")) + _expressions(term.get("matchFields"), ".")
        for term in selector.get("nodeSelectorTerms") or ()
    )
    return tuple(term for term in terms if term)


def described(terms: tuple[Selector, ...]) -> str:
    """In the syntax of `kubectl get --selector`, for a message."""

    def requirement(key: str, operator: str, values: frozenset[str]) -> str:
        key = "name" if key == NODE_NAME else key
        if operator == "In" and len(values) == 1:
            return f"{key}={min(values)}"
        if operator in ("Exists", "DoesNotExist"):
            return key if operator == "Exists" else f"!{key}"
        return f"{key} {operator.lower()} ({', '.join(sorted(values))})"

    shown = [",".join(requirement(*entry) for entry in term) for term in terms[:3]]
    return " or ".join([*shown, "others"] if len(terms) > 3 else shown)


class NodeRule(NamedTuple):
    """Admits the nodes that match any of `terms`."""

    terms: tuple[Selector, ...]
    reason: str

    def refusal(self, host: Host) -> str | None:
        labels = {**host.labels, NODE_NAME: host.name}
        return None if any(selects(term, labels) for term in self.terms) else self.reason
