"""Observes a live cluster once, by listing its objects."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from chainfit.errors import InputError, PlatformError
from chainfit.model.load import LoadSettings
from chainfit.model.quantity import CPU, MEMORY, SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import MADE, NODE, NODE_METRICS, POD, Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.optional_kinds import list_optional_kinds
from chainfit_adapters.kubernetes.observing.snapshot import Cluster
from chainfit_adapters.kubernetes.requests import amounts
from chainfit_adapters.load import Reading
from chainfit_adapters.transfer import ApiError

UNFINISHED_PODS = "status.phase!=Succeeded,status.phase!=Failed"

_ATTEMPTS = 3


def list_cluster(api: Api, settings: Settings) -> Snapshot:
    """Begins again if the server lets a list expire between two of its pages."""
    for _ in range(_ATTEMPTS - 1):
        try:
            return _list_once(api, settings)
        except ApiError as error:
            if error.status != HTTPStatus.GONE:
                raise
    return _list_once(api, settings)


def _list_once(api: Api, settings: Settings) -> Snapshot:
    try:
        with _garbage_collector_paused():
            cluster = Cluster(settings, time.time())
            cluster.add_all(_required_objects(api))
            optional = list_optional_kinds(api)
            cluster.add_all(optional.objects)
            return cluster.snapshot(complete=True, warnings=optional.warnings)
    except InputError as error:
        raise PlatformError(str(error)) from None


def _required_objects(api: Api) -> Iterator[Object]:
    yield from api.items(NODE)
    for kind in MADE.values():
        for item in api.items(kind, labelSelector=objects.OURS):
            # These objects are kept, and managedFields is half of their size.
            item["metadata"].pop("managedFields", None)
            yield item
    yield from api.budgets()
    yield from api.items(POD, fieldSelector=UNFINISHED_PODS)
    yield from api.items(POD, labelSelector=objects.OURS, fieldSelector="status.phase=Failed")


def node_metrics(connection: Connection, settings: LoadSettings) -> Iterator[Reading]:
    """The recent CPU and memory usage of each node, from the metrics API."""
    oldest = time.time() - settings.max_age / SECOND
    try:
        for item in Api(connection, settings.timeout / SECOND).items(NODE_METRICS):
            if objects.seconds(item["timestamp"]) >= oldest:
                usage = amounts(item["usage"])
                for resource in usage.keys() & {CPU, MEMORY}:
                    yield Reading(item["metadata"]["name"], resource, usage[resource])
    except (LookupError, TypeError, ValueError, AttributeError):
        raise PlatformError("its answer is not a list of node metrics") from None


@contextmanager
def _garbage_collector_paused() -> Iterator[None]:
    """JSON has no cycles, and looking for them takes a third of an observation's CPU."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
