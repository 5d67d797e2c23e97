"""Writing one object, so that it ends up exactly as wanted whoever wrote it before."""

from copy import deepcopy
from http import HTTPStatus

from chainfit_adapters.kubernetes.client.api import Api
from chainfit_adapters.kubernetes.objects import (
    ADMITTED,
    MANAGER,
    MOVED_AT,
    RECORD,
    Object,
    annotate,
    annotations_of,
    labels_of,
)
from chainfit_adapters.kubernetes.rendering.deployment import as_admitted, rollout_of, runs_as
from chainfit_adapters.kubernetes.rendering.manifests import acts_as
from chainfit_adapters.transfer import ApiError

_FORMER_WRITERS = frozenset(
    [MANAGER, "before-first-apply", "kubectl"]
    + [f"kubectl-{verb}" for verb in ("client-side-apply", "create", "edit", "patch", "set")]
)
_ATTEMPTS = 5


def is_current(live: Object, wanted: Object) -> bool:
    owners = wanted["metadata"].get("ownerReferences")
    return (
        acts_as(live, wanted)
        and _details(live) == _details(wanted)
        and labels_of(wanted).items() <= labels_of(live).items()
        and annotations_of(live).get(RECORD) == annotations_of(wanted).get(RECORD)
        and owners in (None, live["metadata"].get("ownerReferences"))
    )


def _details(item: Object) -> object:
    """What is brought up to date with any change, although a difference in it is not drift."""
    if item["kind"] == "Deployment":
        return rollout_of(item)
    return item.get("spec", {}).get("selector")


def write(api: Api, wanted: Object, live: Object | None) -> Object:
    if live and wanted["kind"] == "Deployment":
        live = _without_outdated_hooks(api, live, wanted)
    if live:
        _take_over(api, live)
        wanted = deepcopy(wanted)
        if moved_at := annotations_of(live).get(MOVED_AT):
            annotate(wanted, MOVED_AT, annotations_of(wanted).get(MOVED_AT, moved_at))
        if owners := live["metadata"].get("ownerReferences"):
            wanted["metadata"].setdefault("ownerReferences", owners)
        # Server-side apply takes a field over only if it is stated.
        if live.get("spec", {}).get("paused"):
            wanted["spec"].setdefault("paused", False)
    written = api.apply(wanted)
    if wanted["kind"] == "Deployment" and not runs_as(written, wanted):
        return api.merge(written, {"metadata": {"annotations": {ADMITTED: as_admitted(written)}}})
    return written


def _without_outdated_hooks(api: Api, live: Object, wanted: Object) -> Object:
    """Removes the preStop hooks that `wanted` lacks or has in another form.

    Server-side apply would leave an empty handler behind, which is invalid. The Deployment is
    paused until the apply that follows, so that the two writes start one rollout.
    """

    def handlers(container: Object) -> set[str]:
        return set((container.get("lifecycle") or {}).get("preStop") or ())

    staying = {c["name"]: handlers(c) for c in wanted["spec"]["template"]["spec"]["containers"]}
    containers = deepcopy(live["spec"]["template"]["spec"]["containers"])
    outdated = [c for c in containers if handlers(c) - staying.get(c["name"], handlers(c))]
    if not outdated:
        return live
    for container in outdated:
        del container["lifecycle"]["preStop"]
        if not container["lifecycle"]:
            del container["lifecycle"]
    changes = {"paused": True, "template": {"spec": {"containers": containers}}}
    return api.merge(live, {"spec": changes})


def _take_over(api: Api, live: Object) -> None:
    """Server-side apply removes only fields that are its own, so make kubectl's ours first."""
    for attempt in range(1, _ATTEMPTS + 1):
        entries = live["metadata"].get("managedFields") or []
        former = [
            e for e in entries if e["manager"] in _FORMER_WRITERS and not e.get("subresource")
        ]
        if all((entry["manager"], entry["operation"]) == (MANAGER, "Apply") for entry in former):
            return
        fields: Object = {}
        for entry in former:
            _unite(fields, entry.get("fieldsV1") or {})
        ours = {**former[0], "manager": MANAGER, "operation": "Apply", "fieldsV1": fields}
        metadata = {
            "managedFields": [ours, *(entry for entry in entries if entry not in former)],
            "resourceVersion": live["metadata"]["resourceVersion"],
        }
        try:
            api.merge(live, {"metadata": metadata})
            return
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT or attempt == _ATTEMPTS:
                raise
        live = api.refreshed(live) or {"metadata": {}}


def _unite(fields: Object, more: Object) -> None:
    for key, inner in more.items():
        _unite(fields.setdefault(key, {}), inner)


def set_route(api: Api, live: Object, chain: str, wanted: Object) -> Object:
    """Only this chain's, as another process may be writing its own."""
    return api.merge(live, {"data": {chain: wanted["data"][chain]}})
