"""The kinds that make plans better, but that chainfit can do without.

A role that may not read one of them costs a warning, not a failure, so a role written for an
earlier release keeps working. A kind that the server does not have counts as empty.
"""

from collections.abc import Callable, Iterable
from http import HTTPStatus
from typing import NamedTuple

from chainfit_adapters.kubernetes.client.api import Api, Kind
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.transfer import ApiError

OPTIONAL_KINDS = {
    Kind("LimitRange", "v1", "limitranges"): "limits on the size of pods",
    Kind("ResourceQuota", "v1", "resourcequotas"): "the quotas of namespaces",
    Kind("PersistentVolumeClaim", "v1", "persistentvolumeclaims"): "where volumes can be mounted",
    Kind("PersistentVolume", "v1", "persistentvolumes"): "where volumes can be mounted",
    Kind("StorageClass", "storage.k8s.io/v1", "storageclasses"): "where volumes can be made",
    Kind("RuntimeClass", "node.k8s.io/v1", "runtimeclasses"): "what runtime classes need",
    Kind("PriorityClass", "scheduling.k8s.io/v1", "priorityclasses"): "which pods may preempt",
    Kind("Namespace", "v1", "namespaces"): "rules that select or are set on namespaces",
}
"""Each kind, with what a plan overlooks without it."""

OPTIONAL_KIND_NAMES = frozenset(kind.name for kind in OPTIONAL_KINDS)


class Listing(NamedTuple):
    objects: list[Object]
    warnings: tuple[str, ...]
    """Says which kinds could not be read, if any."""


def _listing(read: Callable[[Kind], Iterable[Object]]) -> Listing:
    objects: list[Object] = []
    forbidden: list[Kind] = []
    for kind in OPTIONAL_KINDS:
        try:
            objects += read(kind)
        except ApiError as error:
            if error.status == HTTPStatus.FORBIDDEN:
                forbidden.append(kind)
            elif error.status != HTTPStatus.NOT_FOUND:
                raise
    if not forbidden:
        return Listing(objects, ())
    plurals = ", ".join(kind.plural for kind in forbidden)
    overlooked = "; ".join(dict.fromkeys(OPTIONAL_KINDS[kind] for kind in forbidden))
    warning = f"chainfit's role may not read {plurals}, so plans overlook: {overlooked}"
    return Listing(objects, (warning,))


def list_optional_kinds(api: Api) -> Listing:
    return _listing(lambda kind: map(_without_managed_fields, api.items(kind)))


class OptionalWatches:
    """The same listing from watches. A permission that is granted later takes effect by itself."""

    def __init__(self, api: Api, changed: Callable[[object, object], None]) -> None:
        self._patience = api.timeout
        self._reflectors = {
            kind: Reflector(api, (kind,), _without_managed_fields, changed)
            for kind in OPTIONAL_KINDS
        }

    def listing(self) -> Listing:
        return _listing(lambda kind: self._reflectors[kind].values(self._patience).values())

    def restart(self) -> None:
        for reflector in self._reflectors.values():
            reflector.restart()

    def stop(self) -> None:
        for reflector in self._reflectors.values():
            reflector.stop()


def _without_managed_fields(item: Object) -> Object:
    item["metadata"].pop("managedFields", None)
    return item
