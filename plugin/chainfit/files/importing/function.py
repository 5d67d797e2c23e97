"""One Deployment or StatefulSet as a function.

What a chain has a field for is taken out of the pod's template, and the rest is its `podTemplate`.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from chainfit.errors import InputError
from chainfit.files.importing.node_choice import take_node_choice
from chainfit.files.importing.sizes import take_sizes
from chainfit.files.loading import from_data
from chainfit.model.document import Document
from chainfit.model.kubernetes import NETWORKS, KubernetesOptions, Port, Toleration, Variable
from chainfit.model.pod_template import MAIN_CONTAINER, RESERVED_IN_POD, is_empty, is_reserved_key

Data = dict[str, Any]

_DEFAULT_CONTAINER = "kubectl.kubernetes.io/default-container"
_APP_ARMOR = "container.apparmor.security.beta.kubernetes.io/"
_POD_DEFAULTS = {
    "dnsPolicy": "ClusterFirst",
    "restartPolicy": "Always",
    "schedulerName": "default-scheduler",
    "terminationGracePeriodSeconds": 30,
}
_CONTAINER_DEFAULTS = {
    "terminationMessagePath": "/dev/termination-log",
    "terminationMessagePolicy": "File",
}


@dataclass
class ImportedFunction:
    fields: Data
    to_do: list[str] = field(default_factory=list)
    """What the user must still fill in."""
    left_out: list[str] = field(default_factory=list)
    """What could not be kept as it was."""


def import_workload(workload: Data) -> ImportedFunction:
    """Takes `workload` apart. A malformed one raises KeyError, TypeError and their like."""
    name = str(workload["metadata"]["name"] or "")
    if not name:
        raise ValueError("its name is empty")
    spec = workload["spec"]
    metadata = spec["template"].get("metadata") or {}
    pod = _stated(spec["template"]["spec"], _POD_DEFAULTS)
    for group in ("containers", "initContainers"):
        if group in pod:
            pod[group] = [_stated(container, _CONTAINER_DEFAULTS) for container in pod[group]]
    labels = metadata.get("labels") or {}
    annotations = metadata.get("annotations") or {}
    main = _make_main(pod, annotations, name)

    result = ImportedFunction({"name": name[:63].rstrip("-."), "image": main.pop("image")})
    replicas = _replicas(spec, result)
    options: Data = {word: main.pop(word) for word in ("command", "args") if word in main}
    options["env"] = _valid(Variable, main.pop("env", ()), "the variable", result)
    options["ports"] = _ports(main.pop("ports", ()), result)
    options["tolerations"] = _valid(Toleration, pod.pop("tolerations", ()), "a toleration", result)
    options["networks"] = _take_networks(annotations)

    sizes = take_sizes(pod, replicas)
    node_choice = take_node_choice(pod, labels)
    result.fields |= sizes.fields | node_choice.fields
    options |= sizes.options
    result.to_do += sizes.to_do
    result.left_out += sizes.left_out + node_choice.left_out
    if workload["kind"] == "StatefulSet":
        _keep_state(name, spec, pod, replicas, result)
    if workload["kind"] == "StatefulSet" or (spec.get("strategy") or {}).get("type") == "Recreate":
        result.fields["updateStrategy"] = "recreate"
    for reserved in sorted(pod.keys() & RESERVED_IN_POD):
        del pod[reserved]
        result.left_out.append(f"{reserved} is left out: {RESERVED_IN_POD[reserved]}")
    options["podTemplate"] = _pod_template(pod, labels, annotations, result)
    result.fields["kubernetes"] = {key: value for key, value in options.items() if value}
    return result


def _stated(part: Data, defaults: Data) -> Data:
    """Without what a chart left empty and what the API server filled in."""
    return {
        key: value
        for key, value in part.items()
        if not is_empty(value) and value != defaults.get(key)
    }


def _make_main(pod: Data, annotations: Data, workload: str) -> Data:
    """Chooses the function's own container, puts it first, and gives it the name for that."""
    containers = pod["containers"]
    by_name = {container["name"]: container for container in containers}
    main: Data = (
        by_name.get(annotations.get(_DEFAULT_CONTAINER)) or by_name.get(workload) or containers[0]
    )
    pod["containers"] = [main, *(container for container in containers if container is not main)]
    # Another container may already have that name, so the two swap theirs.
    new_names = {MAIN_CONTAINER: main["name"], main["name"]: MAIN_CONTAINER}
    for container in (*containers, *pod.get("initContainers", ())):
        container["name"] = new_names.get(container["name"], container["name"])
    _rename_references(pod, new_names)
    if (default := annotations.get(_DEFAULT_CONTAINER)) in new_names:
        annotations[_DEFAULT_CONTAINER] = new_names[default]
    annotations |= {
        _APP_ARMOR + new: annotations.pop(_APP_ARMOR + old)
        for old, new in new_names.items()
        if _APP_ARMOR + old in annotations
    }
    return main


def _rename_references(part: Any, new_names: dict[str, str]) -> None:
    """The downward API names containers, in variables and in volumes."""
    if isinstance(part, dict) and part.get("containerName") in new_names:
        part["containerName"] = new_names[part["containerName"]]
    if isinstance(part, dict | list):
        for inner in part.values() if isinstance(part, dict) else part:
            _rename_references(inner, new_names)


def _replicas(spec: Data, result: ImportedFunction) -> int:
    stated = 1 if spec.get("replicas") is None else spec["replicas"]
    if not re.fullmatch(r"[0-9]{1,9}", str(stated)):
        raise ValueError(f"replicas is {stated!r}, not a count")
    if int(stated) == 0:
        result.left_out.append("it had no replicas, but a function has at least one instance")
    return int(stated) or 1


def _valid(kind: type[Document], entries: Any, what: str, result: ImportedFunction) -> list[Data]:
    """The entries that a chain accepts. The others are left out, each with the reason."""
    kept = []
    for entry in entries:
        try:
            kept.append(from_data(kind, entry).as_written())
        except InputError as error:
            named = f"{what} {entry.get('name') or entry.get('key') or ''}".strip()
            result.left_out.append(f"{named} is left out: {error.faults[0]}")
    return kept


def _ports(ports: Any, result: ImportedFunction) -> list[Data]:
    distinct: dict[object, Data] = {}
    for port in ports:
        number = port["containerPort"]
        if address := port.pop("hostIP", None):
            result.left_out.append(f"the port {number} opens on every address, not only {address}")
        stated = {key: value for key, value in port.items() if value}
        if distinct.setdefault((number, stated.get("protocol", "TCP")), stated) is not stated:
            result.left_out.append(f"the port {number} was listed twice, and the first is kept")
    if not distinct:
        result.to_do.append("set kubernetes.ports, unless traffic arrives on TCP and UDP 8080")
    return _valid(Port, distinct.values(), "the port", result)


def _take_networks(annotations: Data) -> list[str]:
    """Multus's short form has a field of its own. The long form stays an annotation."""
    networks = re.split(r"\s*,\s*", str(annotations.get(NETWORKS) or "").strip())
    try:
        from_data(KubernetesOptions, {"networks": networks})
    except InputError:
        return []
    del annotations[NETWORKS]
    return networks


def _keep_state(name: str, spec: Data, pod: Data, replicas: int, result: ImportedFunction) -> None:
    """The instances of a function share one template, so only one can have a lasting claim."""
    result.fields["stateful"] = True
    result.left_out.append("its pods no longer have a StatefulSet's stable names")
    for template in spec.get("volumeClaimTemplates") or ():
        volume = str(template["metadata"]["name"])
        source: Data
        if replicas == 1:
            claim = f"{volume}-{name}-{(spec.get('ordinals') or {}).get('start', 0)}"
            source = {"persistentVolumeClaim": {"claimName": claim}}
            result.to_do.append(f"create the claim {claim}, unless the StatefulSet has left it")
        else:
            source = {"ephemeral": {"volumeClaimTemplate": {"spec": template["spec"]}}}
            result.left_out.append(f"the volume {volume} is made anew, and empty, for every pod")
        others = [other for other in pod.get("volumes", ()) if other["name"] != volume]
        pod["volumes"] = [*others, {"name": volume, **source}]


def _pod_template(pod: Data, labels: Data, annotations: Data, result: ImportedFunction) -> Data:
    metadata = {}
    annotations.pop("kubectl.kubernetes.io/restartedAt", None)
    for group, entries in (("labels", labels), ("annotations", annotations)):
        if reserved := sorted(filter(is_reserved_key, entries)):
            result.left_out.append(f"chainfit sets these {group} itself: {', '.join(reserved)}")
        if own := {key: value or "" for key, value in entries.items() if key not in reserved}:
            metadata[group] = own
    if pod.get("serviceAccount") == pod.get("serviceAccountName"):
        pod.pop("serviceAccount", None)
    # chainfit turns these variables off by default, and an image may rely on them.
    pod.setdefault("enableServiceLinks", True)
    pod["containers"] = [container for container in pod["containers"] if len(container) > 1]
    if not pod["containers"]:
        del pod["containers"]
    return {"metadata": metadata, "spec": pod} if metadata else {"spec": pod}
