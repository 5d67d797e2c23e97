"""Writing one object, so that it ends up exactly as wanted whoever wrote it before."""

from copy import deepcopy

from chainfit_adapters.kubernetes.client.api import Api
from chainfit_adapters.kubernetes.objects import (
    ADMITTED,
    FORMER,
    MANAGER,
    MOVED_AT,
    RECORD,
    Object,
    annotate,
    annotations_of,
    labels_of,
    make,
)
from chainfit_adapters.kubernetes.rendering.deployment import as_admitted, pin, runs_as
from chainfit_adapters.kubernetes.rendering.manifests import acts_as, is_headless
from chainfit_adapters.transfer import ApiError

_FORMER_WRITERS = frozenset(
    [MANAGER, "before-first-apply", "kubectl"]
    + [f"kubectl-{verb}" for verb in ("client-side-apply", "create", "edit", "patch", "set")]
)
_RESTARTED_AT = "kubectl.kubernetes.io/restartedAt"
_ATTEMPTS = 5


def is_current(live: Object, wanted: Object) -> bool:
    owners = wanted["metadata"].get("ownerReferences")
    return (
        acts_as(live, wanted)
        and labels_of(wanted).items() <= labels_of(live).items()
        and annotations_of(live).get(RECORD) == annotations_of(wanted).get(RECORD)
        and owners in (None, live["metadata"].get("ownerReferences"))
    )


def write(api: Api, wanted: Object, live: Object | None) -> Object:
    if live:
        _take_over(api, live)
        wanted = deepcopy(wanted)
        if moved_at := annotations_of(live).get(MOVED_AT):
            annotate(wanted, MOVED_AT, moved_at)
        if owners := live["metadata"].get("ownerReferences"):
            wanted["metadata"].setdefault("ownerReferences", owners)
        if live.get("spec", {}).get("paused"):  # only a field that is stated is taken over
            wanted["spec"].setdefault("paused", False)
    written = api.apply(wanted)
    if wanted["kind"] == "Deployment" and not runs_as(written, wanted):
        return api.merge(written, {"metadata": {"annotations": {ADMITTED: as_admitted(written)}}})
    return written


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
            if error.status != 409 or attempt == _ATTEMPTS:
                raise
        live = api.refreshed(live) or {"metadata": {}}


def _unite(fields: Object, more: Object) -> None:
    for key, inner in more.items():
        _unite(fields.setdefault(key, {}), inner)


def set_route(api: Api, live: Object, chain: str, source: Object) -> None:
    """Only this chain's, as another process may be writing its own."""
    api.merge(live, {"data": {chain: source.get("data", {}).get(chain)}})


def as_it_was(live: Object) -> Object:
    """What to apply to bring `live` back, without the parts that the platform keeps by itself."""
    metadata = live["metadata"]
    body = deepcopy({field: live[field] for field in ("spec", "data") if field in live})
    if live["kind"] == "Service":
        kept = ("selector", "ports", *(["clusterIP"] if is_headless(live) else []))
        body["spec"] = {field: value for field, value in body["spec"].items() if field in kept}
    elif live["kind"] == "Deployment":
        # Were this ours, the next apply would drop it and so restart the pod.
        annotations_of(body["spec"]["template"]).pop(_RESTARTED_AT, None)
    former = make(live["kind"], metadata["namespace"], metadata["name"], labels_of(live), **body)
    for key in annotations_of(live).keys() & {RECORD, FORMER, ADMITTED}:
        annotate(former, key, annotations_of(live)[key])
    return former


def repin(api: Api, live: Object, host: str, moved_at: str | None) -> Object:
    """Changes nothing else in the template, so going back finds the old pod still wanted."""
    changes = {
        "metadata": {"uid": live["metadata"]["uid"], "annotations": {MOVED_AT: moved_at}},
        "spec": {"template": {"spec": {"affinity": pin(host)}}},
    }
    return api.merge(live, changes)
