"""A pod's wishes about nodes as the `hostSelector` and `spread` of a function."""

from typing import Any, NamedTuple

from chainfit.model.pod_template import is_empty

Data = dict[str, Any]
AllowedValues = dict[str, list[str]]
"""For each label, the values of which a node must have one."""

_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"
_SPREADS = {"topology.kubernetes.io/zone": "rack", "kubernetes.io/hostname": "host"}
"""By topology key, the stricter first."""


class NodeChoice(NamedTuple):
    fields: Data
    left_out: list[str]


def take_node_choice(pod: Data, labels: Data) -> NodeChoice:
    """Removes the pod's `nodeSelector` and `affinity`."""
    choice = NodeChoice({}, [])
    affinity = pod.pop("affinity", {})
    allowed = {key: [value or ""] for key, value in pod.pop("nodeSelector", {}).items()}
    required = (affinity.get("nodeAffinity") or {}).pop(_REQUIRED, None) or {}
    for key, values in _allowed_by(required.get("nodeSelectorTerms") or [], choice).items():
        allowed[key] = [value for value in values if value in allowed.get(key, values)]
        if not allowed[key]:
            raise ValueError(f"its nodeSelector and its affinity allow no value of {key}")
    if allowed:
        selector = {
            key: values if len(values) > 1 else values[0] for key, values in allowed.items()
        }
        choice.fields["hostSelector"] = selector

    anti_affinity = affinity.get("podAntiAffinity") or {}
    terms = anti_affinity.get(_REQUIRED) or []
    among_replicas = [t for t in terms if t["topologyKey"] in _SPREADS and _selects(t, labels)]
    keys = {term["topologyKey"] for term in among_replicas}
    if spread := next((level for key, level in _SPREADS.items() if key in keys), None):
        choice.fields["spread"] = spread
    anti_affinity[_REQUIRED] = [term for term in terms if term not in among_replicas]

    for kind, wishes in affinity.items():
        for strength, field in (("required", _REQUIRED), ("preferred", _PREFERRED)):
            if not is_empty((wishes or {}).get(field)):
                choice.left_out.append(f"its {strength} {kind} is left out")
    return choice


def _allowed_by(terms: list[Data], choice: NodeChoice) -> AllowedValues:
    """A selector can say "all of these labels", so alternatives may differ in one label only."""
    alternatives = [_allowed_by_term(term, choice) for term in terms]
    keys = dict.fromkeys(key for alternative in alternatives for key in alternative)
    common = [key for key in keys if all(key in alternative for alternative in alternatives)]
    varying = [key for key in common if any(a[key] != alternatives[0][key] for a in alternatives)]
    if len(varying) > 1 or len(common) < len(keys):
        choice.left_out.append("hostSelector allows more nodes than its nodeAffinity's terms did")
    return {key: list(dict.fromkeys(v for a in alternatives for v in a[key])) for key in common}


def _allowed_by_term(term: Data, choice: NodeChoice) -> AllowedValues:
    allowed: AllowedValues = {}
    expressions = term.get("matchExpressions") or []
    for entry in (*expressions, *(term.get("matchFields") or ())):
        key = entry["key"]
        if entry["operator"] == "In" and entry in expressions:
            allowed[key] = [v for v in entry["values"] if v in allowed.get(key, entry["values"])]
        else:
            choice.left_out.append(
                f"its nodeAffinity on {key} ({entry['operator']}) is left out; hostSelector can "
                "only list the values of labels"
            )
    return allowed


def _selects(term: Data, labels: Data) -> bool:
    """Whether the term lists labels, all of which the workload's own pods have."""
    selector = term.get("labelSelector") or {}
    wanted = [(key, [value]) for key, value in (selector.get("matchLabels") or {}).items()]
    for entry in selector.get("matchExpressions") or ():
        wanted.append((entry["key"], entry["values"] if entry["operator"] == "In" else []))
    return bool(wanted) and all(labels.get(key) in values for key, values in wanted)
