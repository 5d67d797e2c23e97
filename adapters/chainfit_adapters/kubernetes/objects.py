"""Kubernetes objects as plain data, and the labels and annotations that make one ours."""

from datetime import UTC, datetime
from typing import Any

from chainfit.model.names import short_name
from chainfit.model.placement import Instance

Object = dict[str, Any]
Identity = tuple[str, str]
"""Kind and name, within a namespace."""

MANAGED_BY = "app.kubernetes.io/managed-by"
MANAGER = "chainfit"
OURS = f"{MANAGED_BY}={MANAGER}"

# Labels
CHAIN = "chainfit.io/chain"
FUNCTION = "chainfit.io/function"
ROLE = "chainfit.io/role"
INSTANCE = "chainfit.io/instance"
INSTANCES = "chainfit.io/instances"
SHARED = "chainfit.io/shared"
RELEASED = "chainfit.io/released"
DRAINED = "chainfit.io/drained"
SOURCE = "chainfit.io/source"

DRAINING = "draining"
"""The role of a pod that is about to stop, and must get no new connections."""

# Annotations
NAME = "chainfit.io/name"
RECORD = "chainfit.io/placement"
FORMER = "chainfit.io/former"
"""While a change is unfinished: the record of the last version that ran whole, or NONE."""
NONE = "none"
REVISION = "chainfit.io/revision"
ADMITTED = "chainfit.io/admitted"
MOVED_AT = "chainfit.io/moved-at"
DRAINING_SINCE = "chainfit.io/draining-since"
STOP_HOOK = "chainfit.io/stop-hook"

API_VERSIONS = {"ConfigMap": "v1", "Service": "v1", "Deployment": "apps/v1"}
"""The kinds that chainfit makes."""


def make(kind: str, namespace: str, name: str, labels: dict[str, str], **body: Any) -> Object:
    where = {"namespace": namespace} if namespace else {}
    metadata = {
        "name": name,
        **where,
        "labels": {MANAGED_BY: MANAGER, **labels},
        "annotations": {NAME: name},
    }
    return {"apiVersion": API_VERSIONS[kind], "kind": kind, "metadata": metadata, **body}


def identity(item: Object) -> Identity:
    return item["kind"], item["metadata"]["name"]


def name_of(item: Object) -> str:
    return str(item["metadata"]["name"])


def labels_of(item: Object) -> dict[str, str]:
    return item["metadata"].get("labels") or {}


def annotations_of(item: Object) -> dict[str, str]:
    return item["metadata"].get("annotations") or {}


def annotate(item: Object, key: str, value: str) -> None:
    item["metadata"].setdefault("annotations", {})[key] = value


def is_ours(item: Object) -> bool:
    """Labels alone prove nothing: `kubectl expose` copies them to the user's own Service."""
    return is_labelled(item) and annotations_of(item).get(NAME) == item["metadata"]["name"]


def is_labelled(item: Object) -> bool:
    return labels_of(item).get(MANAGED_BY) == MANAGER


def is_shared(item: Object) -> bool:
    return SHARED in labels_of(item)


def is_shared_routes(item: Object) -> bool:
    return item["kind"] == "ConfigMap" and is_shared(item)


def is_terminating(item: Object) -> bool:
    return bool(item["metadata"].get("deletionTimestamp"))


def of_chain(chain: str) -> dict[str, str]:
    return {CHAIN: short_name(chain)}


def instance_labels(chain: str, instance: Instance) -> dict[str, str]:
    owner = {SHARED: "true"} if instance.shared else of_chain(chain)
    return owner | {FUNCTION: instance.function, ROLE: instance.role, INSTANCE: instance.name}


def condition(item: Object, kind: str) -> Object:
    conditions = (item.get("status") or {}).get("conditions") or ()
    return next((entry for entry in conditions if entry["type"] == kind), {})


def holds(item: Object, kind: str) -> bool:
    return condition(item, kind).get("status") in ("True", True)


def seconds(timestamp: object) -> float:
    """Since the epoch."""
    return datetime.fromisoformat(str(timestamp)).timestamp()


def timestamp(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
