"""Cordons and labels on nodes. A label says which cordon is ours, and no other is ever lifted."""

from collections.abc import Callable
from http import HTTPStatus

from chainfit_adapters.kubernetes.client.api import NODE, Api
from chainfit_adapters.kubernetes.objects import DRAINED, RELEASED, Object, labels_of
from chainfit_adapters.kubernetes.observing.nodes import CORDONED, MARKED, is_cordoned, valid_marks
from chainfit_adapters.transfer import ApiError

Edit = Callable[[dict[str, str], bool], Object | None]
"""From our labels on a node and whether it is cordoned, to a merge patch if it needs one."""

_ATTEMPTS = 5


def _patch(labels: dict[str, str | None], cordon: bool | None = None) -> Object:
    spec = {} if cordon is None else {"spec": {"unschedulable": cordon}}
    return {"metadata": {"labels": labels}, **spec}


def mark_released(labels: dict[str, str], cordoned: bool) -> Object | None:
    return None if labels.keys() & {RELEASED, DRAINED} else _patch({RELEASED: MARKED})


def cordon_released(labels: dict[str, str], cordoned: bool) -> Object | None:
    if cordoned:
        return mark_released(labels, cordoned)
    return _patch({RELEASED: CORDONED, DRAINED: None}, cordon=True)


def restore(labels: dict[str, str], cordoned: bool) -> Object | None:
    if RELEASED not in labels:
        return None
    return _patch({RELEASED: None}, cordon=False if labels[RELEASED] == CORDONED else None)


def close_for_maintenance(labels: dict[str, str], cordoned: bool) -> Object | None:
    if cordoned and labels.get(RELEASED) != CORDONED:
        return restore(labels, cordoned)
    return _patch({RELEASED: None, DRAINED: "true"}, cordon=True)


def open_after_maintenance(labels: dict[str, str], cordoned: bool) -> Object | None:
    return _patch({DRAINED: None}, cordon=False) if DRAINED in labels else None


def edit_node(api: Api, name: str, edit: Edit) -> bool:
    """False if there is no such node."""
    for attempt in range(1, _ATTEMPTS + 1):
        if (node := api.get(NODE, "", name)) is None:
            return False
        try:
            if patch := edit(valid_marks(node), is_cordoned(node)):
                stale = (labels_of(node).keys() & {RELEASED, DRAINED}) - valid_marks(node).keys()
                patch["metadata"]["labels"] = dict.fromkeys(stale) | patch["metadata"]["labels"]
                patch["metadata"]["resourceVersion"] = node["metadata"]["resourceVersion"]
                api.merge(node, patch)
            break
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT or attempt == _ATTEMPTS:
                raise
    return True
