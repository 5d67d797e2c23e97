"""The `podTemplate` of a chain: how its values are read, and what it may not say."""

from collections.abc import Collection, Iterator
from typing import Any

from chainfit.model.document import Unquoted
from chainfit.model.quantity import kubernetes_amount
from chainfit.model.wording import suggest

MAIN_CONTAINER = "function"

BOOLEAN_FIELDS = frozenset(
    [
        "allowPrivilegeEscalation",
        "automountServiceAccountToken",
        "blockOwnerDeletion",
        "chapAuthDiscovery",
        "chapAuthSession",
        "controller",
        "enableServiceLinks",
        "hostIPC",
        "hostNetwork",
        "hostPID",
        "hostProcess",
        "hostUsers",
        "optional",
        "privileged",
        "readOnly",
        "readOnlyRootFilesystem",
        "runAsNonRoot",
        "setHostnameAsFQDN",
        "shareProcessNamespace",
        "sslEnabled",
        "stdin",
        "stdinOnce",
        "tty",
    ]
)
"""Every field of a pod's spec, at any depth, that holds a boolean."""
_TEXT_FIELDS = frozenset(
    ["args", "command", "image", "key", "name", "namespace", "path", "subPath", "value"]
)
"""The fields of text in which people write what looks like a number or a boolean."""
_MAPS_OF_TEXT = frozenset(
    [
        "annotations",
        "labels",
        "matchExpressions",
        "matchLabels",
        "nodeSelector",
        "options",
        "volumeAttributes",
    ]
)
"""Their keys are the user's own, so a key says nothing about the type of its value."""
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "y", "on"), True),
    **dict.fromkeys(("false", "no", "n", "off"), False),
}

_HOSTS = "chainfit chooses the node; use hostSelector or spread"
_SIZE = "chainfit sets the requests; use cpu, perInstance and kubernetes.limits"
RESERVED_IN_POD = {
    **dict.fromkeys(("nodeName", "nodeSelector", "affinity", "topologySpreadConstraints"), _HOSTS),
    **dict.fromkeys(("resources", "overhead"), _SIZE),
    "tolerations": "the planner must see them; use kubernetes.tolerations",
    "schedulingGates": "the pod would never be scheduled; remove it",
    "activeDeadlineSeconds": "a Deployment's pods have no deadline; remove it",
}
_RESERVED_IN_MAIN = {
    "resources": _SIZE,
    "image": "use the function's own image",
    **{field: f"use kubernetes.{field}" for field in ("command", "args", "env", "ports")},
}


def typed_by_field(value: Any, field: str = "") -> Any:
    """Part of a pod, with `yes` a boolean and `8080` text wherever the field calls for that."""
    if isinstance(value, list):
        return [typed_by_field(item, field) for item in value]
    if isinstance(value, dict):
        if field in _MAPS_OF_TEXT:
            return {key: _as_text(item) for key, item in value.items()}
        return {key: typed_by_field(item, key) for key, item in value.items()}
    if field in BOOLEAN_FIELDS and isinstance(value, str):
        return _BOOLEANS.get(value.lower(), value)
    return _as_text(value) if field in _TEXT_FIELDS else value


def _as_text(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_as_text, value))
    return str(value) if isinstance(value, Unquoted) else value


def is_empty(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(is_empty, value.values()))
    return value is None or value == []


def without_empty_fields(template: Any) -> Any:
    """Drops what charts leave empty, such as `affinity: {}`, where it would be refused.

    Other empty fields stay, since they can undo a setting of the chain's own template.
    """

    def pruned(part: Any, reserved: Collection[str], collections: Collection[str]) -> Any:
        if not isinstance(part, dict):
            return part
        return {
            field: value
            for field, value in part.items()
            if not (field in reserved and _says_nothing(field, value))
            and not (field in collections and value is None)
        }

    template = pruned(template, (), ("metadata", "spec"))
    if not isinstance(template, dict):
        return template
    if "metadata" in template:
        nulls = ("labels", "annotations", "creationTimestamp")
        template["metadata"] = pruned(template["metadata"], (), nulls)
    if isinstance(template.get("spec"), dict):
        lists = ("volumes", "containers", "initContainers")
        spec = template["spec"] = pruned(template["spec"], RESERVED_IN_POD, lists)
        for field in ("containers", "initContainers"):
            if isinstance(spec.get(field), list):
                spec[field] = [
                    pruned(
                        entry, _RESERVED_IN_MAIN if _is_main(entry) else (), ("ports", "resources")
                    )
                    for entry in spec[field]
                ]
    return template


def _says_nothing(field: str, value: Any) -> bool:
    # A label without a value in a selector is a slip to report, not an empty selector.
    return not value if field == "nodeSelector" else is_empty(value) or value == ""


def _is_main(container: Any) -> bool:
    return isinstance(container, dict) and container.get("name") == MAIN_CONTAINER


def is_reserved_key(key: str) -> bool:
    """Whether the label or annotation is one that chainfit sets."""
    return key.startswith("chainfit.io/") or key == "app.kubernetes.io/managed-by"


def faults(template: dict[str, Any]) -> list[str]:
    try:
        return list(_template_faults(template))
    except (AttributeError, TypeError, KeyError):
        return ["is not shaped like a pod template; check its lists, and that all have names"]


def _template_faults(template: dict[str, Any]) -> Iterator[str]:
    metadata = template.get("metadata", {})
    spec = template.get("spec", {})
    for part, known in ((template, ("metadata", "spec")), (metadata, ("labels", "annotations"))):
        for field in sorted(part.keys() - known):
            yield f"unknown field {field!r}; {suggest(field, known)}"
    for key, value in (
        *metadata.get("labels", {}).items(),
        *metadata.get("annotations", {}).items(),
    ):
        if is_reserved_key(key):
            yield f"{key} is set by chainfit; use another key"
        elif not isinstance(value, str):
            yield f"the value of {key} must be text; put it in quotes"
    for field in sorted(spec.keys() & RESERVED_IN_POD):
        yield f"spec.{field} is not allowed: {RESERVED_IN_POD[field]}"
    for volume in spec.get("volumes", []):
        if volume["name"].startswith("chainfit-"):
            yield f"the volume name {volume['name']} is reserved; use another"
    for container in (*spec.get("containers", []), *spec.get("initContainers", [])):
        yield from _container_faults(container)


def _container_faults(container: dict[str, Any]) -> Iterator[str]:
    name = container["name"]
    if name == MAIN_CONTAINER:
        for field in sorted(container.keys() & _RESERVED_IN_MAIN):
            yield f"{field} of the container {name!r} is not allowed: {_RESERVED_IN_MAIN[field]}"
    elif "image" not in container:
        yield f"the container {name!r} has no image; the main one is named {MAIN_CONTAINER!r}"
    for port in container.get("ports", []):
        if not all(isinstance(n, int) for n in (port["containerPort"], port.get("hostPort", 0))):
            yield f"a port of the container {name!r} is not a number"
    for kind in ("requests", "limits"):
        for resource, amount in container.get("resources", {}).get(kind, {}).items():
            try:
                kubernetes_amount(resource, str(amount))
            except ValueError as error:
                yield f"{resource} of the container {name!r}: {error}"
