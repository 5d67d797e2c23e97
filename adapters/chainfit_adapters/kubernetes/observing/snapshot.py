"""From raw Kubernetes objects to a Snapshot, whether a server, a cache or a dump gave them."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from chainfit.errors import InputError
from chainfit.model.placement import Placement
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.kubernetes.objects import (
    API_VERSIONS,
    INSTANCE,
    Object,
    is_ours,
    labels_of,
)
from chainfit_adapters.kubernetes.observing.chains import Memo, Namespace
from chainfit_adapters.kubernetes.observing.nodes import Pod, read_node, read_pod, with_pods
from chainfit_adapters.kubernetes.observing.optional_kinds import OPTIONAL_KIND_NAMES
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.requests import Amounts, add

_MALFORMED = (LookupError, TypeError, ValueError, AttributeError)


def snapshot_from_objects(
    objects: Iterable[Object],
    settings: Settings,
    *,
    complete: bool = False,
    now: float | None = None,
) -> Snapshot:
    """Reads `objects` once, in any order, and changes none. Other kinds are passed over.

    `complete` promises that all our Services and ConfigMaps are among them, so that one which is
    absent has been lost. Raises InputError for a malformed object.
    """
    cluster = Cluster(settings, time.time() if now is None else now)
    cluster.add_all(objects)
    return cluster.snapshot(complete)


def _described(item: Any) -> str:
    try:
        metadata = item["metadata"]
        where = f"{metadata['namespace']}/" if metadata.get("namespace") else ""
        return f"{item['kind']} {where}{metadata['name']}"
    except _MALFORMED:
        return "an item of the list"


def _malformed(what: str, error: Exception) -> InputError:
    detail = (
        f"it has no {error.args[0]}"
        if isinstance(error, KeyError)
        else str(error)
        if isinstance(error, ValueError)
        else "a field has the wrong type"
    )
    return InputError(f"{what} is not as Kubernetes writes it: {detail}")


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except _MALFORMED as error:
        raise _malformed(what, error) from None


class Cluster:
    """Gathers objects, or what a cache has already read from them, into a Snapshot."""

    def __init__(self, settings: Settings, now: float, memo: Memo | None = None) -> None:
        self._memo = memo
        self._settings, self._now = settings.kubernetes, now
        self._hosts: dict[str, Host] = {}
        self._pods: dict[tuple[str, str], Pod] = {}
        self._namespaces: dict[str, Namespace] = {}
        self._optional: dict[str, list[Object]] = defaultdict(list)
        """The objects of the optional kinds, by kind."""

    def _namespace(self, name: str) -> Namespace:
        return self._namespaces.get(name) or self._namespaces.setdefault(name, Namespace(name))

    def add_all(self, items: Iterable[Object]) -> None:
        """Raises InputError for a malformed object."""
        for item in items:
            try:
                self.add(item)
            except _MALFORMED as error:
                raise _malformed(_described(item), error) from None

    def add(self, item: Object) -> None:
        kind, metadata = item["kind"], item["metadata"]
        namespace = str(metadata.get("namespace") or "")
        if kind == "Pod":
            key = namespace, str(metadata["name"])
            if key not in self._pods and (pod := read_pod(item)):
                self.add_pod(key, labels_of(item).get(INSTANCE, ""), pod)
        elif kind == "Node":
            self.add_host(read_node(item, self._settings, self._now))
        elif kind == "PodDisruptionBudget":
            self._namespace(namespace).budgets.append(item)
        elif kind in OPTIONAL_KIND_NAMES:
            self._optional[kind].append(item)
        elif kind in API_VERSIONS and is_ours(item):
            self._namespace(namespace).add(item)

    def add_host(self, host: Host) -> None:
        self._hosts[host.name] = host

    def add_pod(self, key: tuple[str, str], instance: str, pod: Pod) -> None:
        self._pods[key] = pod
        if pod.revision:
            self._namespace(key[0]).pods[instance].append(pod)

    def snapshot(self, complete: bool, warnings: Iterable[str] = ()) -> Snapshot:
        chains: list[Placement] = []
        warnings = list(warnings)
        for _, namespace in sorted(self._namespaces.items()):
            for recorded in namespace.recorded():
                with _reading(f"an object of chain {recorded.key}"):
                    # A change that has lost a host is given up, so that what is known to work
                    # is repaired first.
                    stranded = self._has_lost_a_host(recorded)
                    version = namespace.without_change(recorded) if stranded else recorded
                    chains.append(namespace.observed(version, complete, self._memo))
            warnings += namespace.warnings
        if self._memo:
            for key in self._memo.keys() - {placement.key for placement in chains}:
                del self._memo[key]
        hosts = self._hosts_beside(Snapshot(Substrate(()), tuple(chains)))
        return Snapshot(
            Substrate(hosts), tuple(chains), KubernetesPlatform(), tuple(dict.fromkeys(warnings))
        )

    def _has_lost_a_host(self, placement: Placement) -> bool:
        hosts = (self._hosts.get(instance.host) for instance in placement.instances)
        return any(host is None or host.down for host in hosts)

    def _hosts_beside(self, ours: Snapshot) -> tuple[Host, ...]:
        """With all in `used` that the instances do not account for."""
        claimed: set[int] = set()
        surplus: dict[str, Amounts] = defaultdict(dict)
        for placement, instance in ours.instances():
            if pod := self._namespaces[placement.key.namespace].current_pod(instance):
                claimed.add(id(pod))
                extra = {r: n - instance.resources.get(r, 0) for r, n in pod.requests.items()}
                add(surplus[pod.node], {r: n for r, n in extra.items() if n > 0})
        others: dict[str, list[Pod]] = defaultdict(list)
        for pod in self._pods.values():
            if id(pod) not in claimed:
                others[pod.node].append(pod)
        return tuple(
            with_pods(host, others[name], surplus[name])
            for name, host in sorted(self._hosts.items())
        )
