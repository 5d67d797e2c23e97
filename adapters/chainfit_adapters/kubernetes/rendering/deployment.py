"""The Deployment of one instance: how it is written, and what a live one says."""

import math
from copy import deepcopy

import orjson

from chainfit.model.kubernetes import MAIN_CONTAINER
from chainfit.model.names import digest
from chainfit.model.placement import Instance
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import ADMITTED, REVISION, Object, instance_labels
from chainfit_adapters.kubernetes.pod import described_pod, is_guaranteed, set_size
from chainfit_adapters.kubernetes.requests import Amounts, pod_requests
from chainfit_adapters.kubernetes.steering.interface import Steering

_START = ("image", "command", "args")
_SURGE = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}
# The type Recreate would wait for ever for a pod on a dead node to finish terminating.
_STOP_FIRST = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 0, "maxUnavailable": 1}}
_PROGRESS_SECONDS = 600
"""The default progress deadline. Kubernetes wants it to exceed minReadySeconds."""
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def _variables_for(steering: Steering, instance: Instance) -> list[Object]:
    """These come first, so that the owner's variables can refer to them.

    Every value is a name of ours, in which no `$(...)` can occur.
    """
    values = {"FUNCTION": instance.function, "ROLE": instance.role, "INSTANCE": instance.name}
    if not instance.shared:
        values["CHAIN"] = steering.placement.key.name
    values |= steering.variables(instance)
    return [
        {"name": f"CHAINFIT_{name}"} | ({"value": value} if value else {})
        for name, value in values.items()
    ]


def _pod_template(steering: Steering, instance: Instance) -> Object:
    placement = steering.placement
    chain = placement.key.name
    spec = placement.chain.spec
    workload = instance.workload(spec)
    template = described_pod(spec, workload)
    set_size(template, instance.requested, is_guaranteed(spec, workload))
    metadata = template["metadata"]
    pod = template["spec"]
    metadata["labels"] = {
        **metadata.get("labels", {}),
        objects.MANAGED_BY: objects.MANAGER,
        **instance_labels(chain, instance),
    }
    # Unless the name is stated, the deprecated `serviceAccount` brings back one that was removed.
    pod.setdefault("serviceAccountName", pod.get("serviceAccount", "default"))
    main = pod["containers"][0]
    main["env"] = [*_variables_for(steering, instance), *main.get("env", ())]
    steering.add_to_pod(instance, template)
    content = orjson.dumps(template, option=orjson.OPT_SORT_KEYS).decode()
    objects.annotate(template, REVISION, digest(content))
    return template


def deployment(steering: Steering, instance: Instance) -> Object:
    placement = steering.placement
    labels = instance_labels(placement.key.name, instance)
    if not instance.shared:
        alike = [
            other
            for other in placement.instances
            if (other.function, other.role) == (instance.function, instance.role)
        ]
        labels[objects.INSTANCES] = str(len(alike))
    spec: Object = {
        "replicas": 1,
        "revisionHistoryLimit": 1,
        "selector": {"matchLabels": {objects.INSTANCE: instance.name}},
        "template": _pod_template(steering, instance),
    }
    spec["template"]["spec"]["affinity"] = pin(instance.host)
    made = objects.make("Deployment", placement.key.namespace, instance.name, labels, spec=spec)
    set_rollout(made, stops_first=instance.name in placement.recreated)
    return made


def set_rollout(item: Object, stops_first: bool, hold_seconds: float = 0) -> None:
    """Says how the pod is replaced. None of this is in the template, so it restarts nothing.

    The old pod outlasts its successor's turning ready by `hold_seconds`.
    """
    item["spec"]["strategy"] = deepcopy(_STOP_FIRST if stops_first else _SURGE)
    if hold_seconds:
        item["spec"]["minReadySeconds"] = math.ceil(hold_seconds)
        item["spec"]["progressDeadlineSeconds"] = math.ceil(hold_seconds) + _PROGRESS_SECONDS


def rollout_of(item: Object) -> object:
    return item["spec"].get("strategy"), item["spec"].get("minReadySeconds", 0)


def stops_first(item: Object) -> bool:
    return bool(item["spec"].get("strategy") == _STOP_FIRST)


def holds_old_pod(live: Object) -> bool:
    """Whether a change has yet to drain the old pod and let it stop."""
    return bool(live["spec"].get("minReadySeconds")) and not is_rolled_out(live)


def pin(host: str) -> Object:
    """Unlike nodeName, affinity leaves the scheduler to check that the pod fits."""
    term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [host]}]}
    return {"nodeAffinity": {_REQUIRED: {"nodeSelectorTerms": [term]}}}


def pin_of(item: Object) -> str | None:
    return pin_of_pod(item["spec"].get("template") or {})


def pin_of_pod(pod: Object) -> str | None:
    try:
        affinity = pod["spec"]["affinity"]["nodeAffinity"]
        (term,) = affinity[_REQUIRED]["nodeSelectorTerms"]
        (field,) = term["matchFields"]
        (host,) = field["values"]
    except (LookupError, TypeError, ValueError):
        return None
    return str(host) if field.get("operator") == "In" else None


def is_rolled_out(live: Object) -> bool:
    """Whether its one pod is of the present template, and ready."""
    status = live.get("status") or {}
    return status.get("observedGeneration", 0) >= live["metadata"].get("generation", 0) and all(
        status.get(count) == 1 for count in ("replicas", "updatedReplicas", "availableReplicas")
    )


def revision_of(item: Object) -> str | None:
    """A digest of all in the pod template but the pin. The pods carry it too."""
    return objects.annotations_of(item["spec"]["template"]).get(REVISION)


def size_of(item: Object) -> Amounts:
    return pod_requests(item["spec"]["template"]["spec"])


def _main_container(item: Object) -> Object:
    containers = item["spec"]["template"]["spec"]["containers"]
    return next((entry for entry in containers if entry["name"] == MAIN_CONTAINER), {})


def _variables(container: Object) -> set[tuple[str, str]]:
    return {(entry["name"], str(entry.get("value") or "")) for entry in container.get("env") or ()}


def runs_as(live: Object, wanted: Object) -> bool:
    """Whether `live` is what `wanted` describes, wherever it is pinned.

    The revision tells what chainfit last wrote. The rest catches the usual edits by hand; a full
    comparison would take the defaults and spellings of the API server for edits too.
    """
    return (
        revision_of(live) == revision_of(wanted)
        and live["spec"].get("replicas", 1) == 1
        and not live["spec"].get("paused")
        and live["spec"].get("strategy") in (_SURGE, _STOP_FIRST)
        and (
            _starts_as(live, wanted)
            or objects.annotations_of(live).get(ADMITTED) == as_admitted(live)
        )
    )


def _starts_as(live: Object, wanted: Object) -> bool:
    has = _main_container(live)
    wants = _main_container(wanted)
    return (
        all(has.get(field) == wants.get(field) for field in _START)
        and _variables(has) >= _variables(wants)
        and size_of(live) == size_of(wanted)
    )


def as_admitted(live: Object) -> str:
    """A digest of what `runs_as` compares, to remember what a mutating webhook made of it."""
    main = _main_container(live)
    parts = [
        revision_of(live),
        *map(main.get, _START),
        sorted(_variables(main)),
        sorted(size_of(live).items()),
    ]
    return digest(orjson.dumps(parts).decode())
