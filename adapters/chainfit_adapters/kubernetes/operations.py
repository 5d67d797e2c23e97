"""The Adapter protocol on a live cluster, which the command line and the controller share."""

from dataclasses import replace
from functools import partial

from chainfit.adapter import Progress, silent
from chainfit.errors import PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.quantity import SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit_adapters.kubernetes.changing import node_labels
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.moves import move
from chainfit_adapters.kubernetes.changing.removal import remove_all_but
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.changing.transaction import Transaction
from chainfit_adapters.kubernetes.client.api import Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.listing import list_cluster, node_metrics
from chainfit_adapters.load import Answers, with_measured_load


class ClusterOperations:
    def __init__(self, connection: Connection, namespace: str, settings: Settings) -> None:
        self.api = Api(connection, settings.kubernetes.request_timeout / SECOND)
        self.namespace = namespace
        self._settings = settings
        self._locks = Locks()

    def observe(self) -> Snapshot:
        return self.with_load(list_cluster(self.api, self._settings))

    def with_load(self, snapshot: Snapshot, answers: Answers | None = None) -> Snapshot:
        metrics = partial(node_metrics, self.api.connection, self._settings.load)
        return with_measured_load(snapshot, self._settings.load, metrics, answers)

    def _rollouts(self, key: ChainKey, progress: Progress) -> Rollouts:
        chain = ChainKey(key.namespace or self.namespace, key.name)
        return Rollouts(self.api, chain, self._settings.kubernetes, progress)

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
        Transaction(rollouts, self._locks, owner).apply(placement)

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        return remove_all_but((), self._rollouts(key, progress), self._locks)

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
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

    def close(self) -> None:
        self.api.connection.close()
