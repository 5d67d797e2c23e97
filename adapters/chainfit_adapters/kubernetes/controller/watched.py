"""The adapter of a controller: it observes from watches, and makes resources own their objects."""

import math
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from chainfit.adapter import Progress, silent
from chainfit.errors import InputError, PlatformError
from chainfit.interfaces import Check, Demand, Wake
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.evictions import EvictionGuard
from chainfit_adapters.kubernetes.client.api import BUDGET, MADE, NODE, OLD_BUDGET, POD, Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.client.reflector import Reflector
from chainfit_adapters.kubernetes.controller.custom_resources import Resources, owner_of
from chainfit_adapters.kubernetes.controller.lease import HOME, LeaseElection
from chainfit_adapters.kubernetes.controller.placeholders import keep_placeholders
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.observing.cache import ObservationCache
from chainfit_adapters.kubernetes.observing.listing import UNFINISHED_PODS
from chainfit_adapters.kubernetes.observing.nodes import counts_as_down_at, read_node
from chainfit_adapters.kubernetes.observing.optional_kinds import OptionalWatches
from chainfit_adapters.kubernetes.observing.pods import Pod, read_pod
from chainfit_adapters.kubernetes.observing.refusals import read_refused_pod
from chainfit_adapters.kubernetes.observing.snapshot import Cluster
from chainfit_adapters.kubernetes.operations import ClusterOperations
from chainfit_adapters.kubernetes.steering.counting import AgentCounters
from chainfit_adapters.load import Answers

_LOAD_SECONDS = 15
"""How long measured load is reused while nothing else changes."""


class _Node(NamedTuple):
    host: Host
    unready: Object | None
    """The object, where the mere passing of time will make the host count as down."""


class WatchedAdapter(ClusterOperations):
    def __init__(
        self, connection: Connection, namespace: str, settings: Settings, wake: Wake, check: Check
    ) -> None:
        super().__init__(connection, namespace, settings)
        self._reader, self._wake = Api(connection, self.api.timeout), wake
        self.api.check, self.api.wrote = check, self._wrote
        self._agent_counters = AgentCounters(self._reader, HOME)
        self._changes = object()
        """Replaced whenever a cache changes."""
        self._observing = threading.Lock()
        self._cache = ObservationCache()
        self._last: tuple[object, float, Snapshot] | None = None
        self._down_timer: threading.Timer | None = None
        self._load: tuple[float, Answers] = (0, {})
        reader, changed = self._reader, self._changed
        self._nodes = Reflector(reader, (NODE,), self._node, changed)
        self._pods = Reflector(reader, (POD,), _pod, changed, fieldSelector=UNFINISHED_PODS)
        self._refused = Reflector(
            reader,
            (POD,),
            read_refused_pod,
            changed,
            labelSelector=objects.OURS,
            fieldSelector="status.phase!=Running",
        )
        self._objects_of = {
            name: Reflector(reader, (kind,), _kept, changed, labelSelector=objects.OURS)
            for name, kind in MADE.items()
        } | {BUDGET.name: Reflector(reader, (BUDGET, OLD_BUDGET), _foreign, changed)}
        self._reflectors: dict[str, Reflector[Any]] = {
            NODE.name: self._nodes,
            POD.name: self._pods,
            "refused pods": self._refused,
            **self._objects_of,
        }
        self._optional = OptionalWatches(reader, changed)
        self._evictions = EvictionGuard(connection, settings.kubernetes, check)
        self.refresh()

    def _node(self, item: Object) -> _Node:
        host = read_node(item, self._settings.kubernetes, time.time())
        ready = objects.holds(item, "Ready") or not objects.condition(item, "Ready")
        return _Node(host, None if ready or host.down else item)

    def _changed(self, before: object, after: object) -> None:
        self._changes = object()
        self._wake(urgent=_is_draining(after) and not _is_draining(before))

    def _wrote(self, kind: str, item: Object | None, deleted: bool) -> None:
        if reflector := self._reflectors.get(kind):
            if item is None:
                reflector.restart()
            else:
                reflector.wrote(item, deleted)
            self._changes = object()

    def refresh(self) -> None:
        for reflector in self._reflectors.values():
            reflector.restart()
        self._optional.restart()

    def observe(self) -> Snapshot:
        with self._observing:
            for reflector in self._reflectors.values():
                reflector.require_current(self.api.timeout)
            changes, now = self._changes, time.monotonic()
            if not self._last or self._last[0] != changes or now >= self._last[1]:
                snapshot, lasts = self._snapshot()
                if now >= self._load[0]:
                    self._load = (now + _LOAD_SECONDS, {})
                until = min(now + lasts, self._load[0])
                self._last = changes, until, self.with_load(snapshot, self._load[1])
            return self._last[2]

    def _snapshot(self) -> tuple[Snapshot, float]:
        """With the seconds for which it holds if no event comes."""
        patience, now = self.api.timeout, time.time()
        cluster, lasts = Cluster(self._settings, now, self._cache), _LOAD_SECONDS
        next_down = math.inf
        for host, unready in self._nodes.values(patience).values():
            if unready:
                host = read_node(unready, self._settings.kubernetes, now)
                lasts = 0
                if not host.down:
                    next_down = min(
                        next_down, counts_as_down_at(unready, self._settings.kubernetes)
                    )
            cluster.add_host(host)
        self._wake_in(next_down - now)
        for reflector in self._objects_of.values():
            for item in reflector.values(patience).values():
                cluster.add(item)
        for key, (instance, pod) in self._pods.values(patience).items():
            cluster.add_pod(key, instance, pod)
        for refused in self._refused.values(patience).values():
            cluster.add_refused_pod(refused)
        optional = self._optional.listing()
        try:
            cluster.add_all(optional.objects)
            return cluster.snapshot(complete=True, warnings=optional.warnings), lasts
        except InputError as error:
            raise PlatformError(str(error)) from None

    def _wake_in(self, seconds: float) -> None:
        """No event tells that a silent node has come to count as down, so a timer does."""
        if self._down_timer:
            self._down_timer.cancel()
        if seconds < threading.TIMEOUT_MAX:
            self._down_timer = threading.Timer(seconds, self._wake, kwargs={"urgent": True})
            self._down_timer.daemon = True
            self._down_timer.start()

    def apply(
        self,
        placement: Placement,
        progress: Progress = silent,
        *,
        owner: Object | None = None,
    ) -> None:
        owner = owner or owner_of(placement)
        super().apply(placement, progress, owner=owner)

    def hold_evictions(self, placements: Iterable[Placement], hosts: Iterable[str]) -> None:
        self._evictions.hold(placements, hosts)

    def request_nodes(self, source: str, demands: Sequence[Demand]) -> None:
        owner = f"{source}/{self.namespace}"
        keep_placeholders(self.api, self._settings.kubernetes, owner, demands)

    def resources(self, namespace: str | None) -> Resources:
        resources = Resources(self.api, self._reader, self._wake, namespace)
        self._reflectors[resources.reflector.kind.name] = resources.reflector
        resources.reflector.restart()
        return resources

    def count_traffic(self) -> dict[ChainKey, dict[str, float]]:
        return self._agent_counters.count()

    def election(self, source: str) -> LeaseElection:
        return LeaseElection(self.api.connection, self.namespace, source, self._settings.controller)

    def close(self) -> None:
        for reflector in self._reflectors.values():
            reflector.stop()
        self._optional.stop()
        self._evictions.close()
        self._wake_in(math.inf)


def _pod(item: Object) -> tuple[str, Pod] | None:
    pod = read_pod(item)
    return (objects.labels_of(item).get(objects.INSTANCE, ""), pod) if pod else None


def _is_draining(cached: object) -> bool:
    return isinstance(cached, _Node) and cached.host.draining


def _foreign(budget: Object) -> Object | None:
    """Our own budgets change with every renewal, and are no input to a plan."""
    return None if objects.is_ours(budget) else _kept(budget)


def _kept(item: Object) -> Object:
    return {**item, "metadata": {k: v for k, v in item["metadata"].items() if k != "managedFields"}}
