"""The adapter for a live Kubernetes cluster."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from http import HTTPStatus
from typing import TYPE_CHECKING

from chainfit.adapter import Progress, Source, silent
from chainfit.errors import InputError, PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.quantity import CPU, MEMORY, SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing import node_labels
from chainfit_adapters.kubernetes.changing.change import Change
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.moves import move
from chainfit_adapters.kubernetes.changing.removal import remove_all_but
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.client.api import MADE, NODE, NODE_METRICS, POD, Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.snapshot import snapshot_from_objects
from chainfit_adapters.kubernetes.requests import amounts
from chainfit_adapters.load import Answers, Reading, with_measured_load
from chainfit_adapters.transfer import ApiError

if TYPE_CHECKING:
    from chainfit.interfaces import Check, Wake, Watched

UNFINISHED_PODS = "status.phase!=Succeeded,status.phase!=Failed"


_ATTEMPTS = 3


def connect(source: Source, settings: Settings) -> "KubernetesAdapter":
    connection = Connection(source.kubeconfig, source.context)
    return KubernetesAdapter(connection, source.namespace or connection.namespace, settings)


class KubernetesAdapter:
    def __init__(self, connection: Connection, namespace: str, settings: Settings) -> None:
        self.api = Api(connection, settings.kubernetes.request_timeout / SECOND)
        self.namespace, self._settings = namespace, settings
        self._locks = Locks()

    def observe(self) -> Snapshot:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                with _collector_paused():
                    snapshot = snapshot_from_objects(self._objects(), self._settings, complete=True)
                break
            except ApiError as error:  # a list has expired between two pages: begin again
                if error.status != HTTPStatus.GONE or attempt == _ATTEMPTS:
                    raise
            except InputError as error:
                raise PlatformError(str(error)) from None
        return self.with_load(snapshot)

    def _objects(self) -> Iterator[Object]:
        yield from self.api.items(NODE)
        for kind in MADE.values():
            for item in self.api.items(kind, labelSelector=objects.OURS):
                item["metadata"].pop("managedFields", None)  # half of all that would be kept
                yield item
        yield from self.api.budgets()
        yield from self.api.items(POD, fieldSelector=UNFINISHED_PODS)

    def with_load(self, snapshot: Snapshot, answers: Answers | None = None) -> Snapshot:
        return with_measured_load(snapshot, self._settings.load, self._node_metrics, answers)

    def _node_metrics(self) -> Iterator[Reading]:
        load = self._settings.load
        oldest = time.time() - load.max_age / SECOND
        try:
            for item in Api(self.api.connection, load.timeout / SECOND).items(NODE_METRICS):
                if objects.seconds(item["timestamp"]) >= oldest:
                    usage = amounts(item["usage"])
                    for resource in usage.keys() & {CPU, MEMORY}:
                        yield Reading(item["metadata"]["name"], resource, usage[resource])
        except (LookupError, TypeError, ValueError, AttributeError):
            raise PlatformError("its answer is not a list of node metrics") from None

    def _rollouts(self, key: ChainKey, progress: Progress) -> Rollouts:
        namespace = key.namespace or self.namespace
        return Rollouts(self.api, namespace, self._settings.kubernetes, progress)

    def apply(
        self,
        placement: Placement,
        progress: Progress = silent,
        *,
        owner: Object | None = None,
    ) -> None:
        """`owner` is an owner reference for all objects but those of shared instances."""
        rollouts = self._rollouts(placement.key, progress)
        placement = replace(placement, chain=placement.chain.in_namespace(rollouts.namespace))
        Change(placement, owner, rollouts).carry_out(self._locks)

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        rollouts = self._rollouts(key, progress)
        return remove_all_but((), key.name, rollouts, self._locks)

    def migrate(
        self,
        migration: Migration,
        progress: Progress = silent,
    ) -> None:
        move(migration, self._rollouts(migration.chain, progress), self._locks)

    def release_host(self, host: str, cordon: bool) -> None:
        edit = node_labels.cordon_released if cordon else node_labels.mark_released
        if not node_labels.edit_node(self.api, host, edit):
            raise PlatformError(f"there is no node named {host}")

    def restore_host(self, host: str) -> None:
        node_labels.edit_node(self.api, host, node_labels.restore)

    def set_maintenance(self, host: str, closed: bool) -> None:
        edit = node_labels.close_for_maintenance if closed else node_labels.open_after_maintenance
        if not node_labels.edit_node(self.api, host, edit):
            raise PlatformError(f"there is no node named {host}")

    def watched(self, wake: "Wake", check: "Check") -> "Watched":
        from chainfit_adapters.kubernetes.controller.watched import WatchedAdapter

        return WatchedAdapter(self.api.connection, self.namespace, self._settings, wake, check)

    def close(self) -> None:
        self.api.connection.close()


@contextmanager
def _collector_paused() -> Iterator[None]:
    """JSON has no cycles, and looking for them takes a third of an observation's CPU."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
