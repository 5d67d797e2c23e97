"""ServiceChain custom resources as a source of chains.

Only a deletion in progress deletes a chain, and a finalizer makes sure that one is seen. That a
resource is absent from the cache means nothing.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from http import HTTPStatus

from chainfit.errors import InputError, StalePlanError
from chainfit.files.loading import parse_chain
from chainfit.interfaces import Declaration, Reading, Report, Wake, source_of
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, SERVICE_CHAIN, Api
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.kubernetes.controller.status import Resource, StatusWriter
from chainfit_adapters.kubernetes.controller.uninstalling import is_uninstalling, orphan
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.rendering.manifests import anchor_name
from chainfit_adapters.transfer import ApiError

SOURCE = "servicechains.chainfit.io"
FINALIZER = "chainfit.io/teardown"

_ATTEMPTS = 5


def _uid(origin: str) -> str:
    return origin.rpartition("/")[2]


def owner_of(placement: Placement) -> Object | None:
    if source_of(placement.origin) != SOURCE:
        return None
    return {
        "apiVersion": SERVICE_CHAIN.api_version,
        "kind": SERVICE_CHAIN.name,
        "name": placement.key.name,
        "uid": _uid(placement.origin),
        "controller": True,
    }


def _finalizers(item: Object) -> list[str]:
    return item["metadata"].get("finalizers") or []


def _resource(item: Object) -> Resource | None:
    metadata, claimed = item["metadata"], FINALIZER in _finalizers(item)
    declaration = Declaration(
        ChainKey(metadata["namespace"], metadata["name"]),
        f"{SOURCE}/{metadata['uid']}",
        gone=objects.is_terminating(item),
        claimed=claimed,
        since=objects.seconds(metadata["creationTimestamp"]),
        generation=metadata.get("generation", 0),
    )
    if declaration.gone:
        return Resource(declaration, metadata["uid"], item.get("status") or {}) if claimed else None
    document = {k: deepcopy(v) for k, v in item.items() if k not in ("metadata", "status")}
    try:
        chain = parse_chain({**document, "metadata": declaration.key._asdict()})
        declaration = declaration._replace(chain=chain)
    except InputError as error:
        declaration = declaration._replace(fault="; ".join(error.faults))
    except Exception as error:  # one resource must not blind the controller to all the others
        declaration = declaration._replace(fault=f"it cannot be read: {error!r}")
    return Resource(declaration, metadata["uid"], item.get("status") or {})


class Resources:
    name = SOURCE

    def __init__(self, api: Api, reader: Api, wake: Wake, namespace: str | None) -> None:
        self._api, self._wake = api, wake
        only = {"fieldSelector": f"metadata.namespace={namespace}"} if namespace else {}
        self.reflector = Reflector(reader, (SERVICE_CHAIN,), _resource, self._changed, **only)
        self._statuses = StatusWriter(api, self._known)

    def _changed(self, before: Resource | None, after: Resource | None) -> None:
        def essence(resource: Resource | None) -> object:
            return resource and (resource.uid, resource.declaration.generation)

        self._wake(urgent=after is None or essence(before) != essence(after))

    def _known(self) -> Mapping[tuple[str, str], Resource]:
        return self.reflector.values(self._api.timeout)

    def read(self, running: Mapping[ChainKey, Placement]) -> Reading:
        return Reading([resource.declaration for resource in self._known().values()])

    def _live(self, declaration: Declaration) -> Object | None:
        item = self._api.get(SERVICE_CHAIN, *declaration.key)
        return item if item and item["metadata"]["uid"] == _uid(declaration.origin) else None

    def _set_finalizer(self, declaration: Declaration, present: bool) -> None:
        for attempt in range(1, _ATTEMPTS + 1):
            item = self._live(declaration)
            if present and (item is None or objects.is_terminating(item)):
                raise StalePlanError("its ServiceChain has been deleted")
            if item is None or (FINALIZER in _finalizers(item)) == present:
                return
            names = [name for name in _finalizers(item) if name != FINALIZER] + [
                FINALIZER
            ] * present
            version = item["metadata"]["resourceVersion"]
            try:
                self._api.merge(
                    item, {"metadata": {"finalizers": names, "resourceVersion": version}}
                )
                return
            except ApiError as error:
                raced = error.status in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND)
                if not raced or attempt == _ATTEMPTS:
                    raise

    def claim(self, declaration: Declaration) -> None:
        self._set_finalizer(declaration, present=True)

    def may_delete(self, declaration: Declaration) -> bool:
        item = self._live(declaration)
        if item is None or not objects.is_terminating(item) or "orphan" in _finalizers(item):
            return False
        if is_uninstalling(self._api):
            orphan(self._api, declaration.key.namespace, _uid(declaration.origin))
            return False
        # The garbage collector may have finished a deletion with --cascade=orphan already.
        namespace, name = declaration.key
        anchor = self._api.get(CONFIG_MAP, namespace, anchor_name(name))
        return anchor is None or bool(anchor["metadata"].get("ownerReferences"))

    def release(self, declaration: Declaration) -> None:
        self._set_finalizer(declaration, present=False)

    def publish(self, reports: Sequence[Report]) -> None:
        self._statuses.offer(reports)

    def close(self) -> None:
        self._statuses.close()
