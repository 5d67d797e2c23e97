"""From raw Kubernetes objects to a Snapshot, whether a server, a cache or a dump gave them."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from chainfit.errors import InputError
from chainfit.model.placement import Placement
from chainfit.model.quantity import SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit.model.wording import some_of
from chainfit_adapters.kubernetes.objects import (
    API_VERSIONS,
    INSTANCE,
    Object,
    is_ours,
    labels_of,
)
from chainfit_adapters.kubernetes.observing.cache import ObservationCache
from chainfit_adapters.kubernetes.observing.drift import ObservedChain, give_up_change
from chainfit_adapters.kubernetes.observing.expendable import room_beside
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.observing.nodes import read_node
from chainfit_adapters.kubernetes.observing.optional_kinds import OPTIONAL_KIND_NAMES
from chainfit_adapters.kubernetes.observing.pods import Pod, add_constraints, read_pod
from chainfit_adapters.kubernetes.observing.refusals import (
    RefusedPod,
    current_refusals,
    read_refused_pod,
)
from chainfit_adapters.kubernetes.observing.usage import ForeignUsage
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.scheduling.facts import ClusterFacts

_MALFORMED = (LookupError, TypeError, ValueError, AttributeError, OverflowError)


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


class Cluster:
    """Gathers objects, or what a cache has already read from them, into a Snapshot."""

    def __init__(
        self, settings: Settings, now: float, cache: ObservationCache | None = None
    ) -> None:
        self._settings = settings.kubernetes
        self._now = now
        self._cache = cache or ObservationCache()
        self._hosts: dict[str, Host] = {}
        self._pods: dict[tuple[str, str], Pod] = {}
        """By namespace and name."""
        self._namespaces: dict[str, Namespace] = {}
        self._facts = ClusterFacts()
        self._deployments: dict[tuple[str, str], Object] = {}
        self._refused: list[RefusedPod] = []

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
        kind = item["kind"]
        metadata = item["metadata"]
        namespace = str(metadata.get("namespace") or "")
        if kind == "Pod":
            key = namespace, str(metadata["name"])
            if key not in self._pods and (pod := read_pod(item)):
                self.add_pod(key, labels_of(item).get(INSTANCE, ""), pod)
            if refused := read_refused_pod(item):
                self.add_refused_pod(refused)
        elif kind == "Node":
            versions = (item.get("status") or {}).get("nodeInfo") or {}
            self._facts.kubelet_versions.add(str(versions.get("kubeletVersion")))
            self.add_host(read_node(item, self._settings, self._now))
        elif kind == "PodDisruptionBudget" and not is_ours(item):
            self._namespace(namespace).budgets.append(item)
        elif kind in OPTIONAL_KIND_NAMES:
            self._facts.add(item)
        elif kind in API_VERSIONS and is_ours(item):
            self._namespace(namespace).add(item)
            if kind == "Deployment":
                self._deployments[namespace, metadata["name"]] = item

    def add_host(self, host: Host) -> None:
        self._hosts[host.name] = host

    def add_pod(self, key: tuple[str, str], instance: str, pod: Pod) -> None:
        self._pods[key] = pod
        if pod.revision:
            self._namespace(key[0]).pods[instance].append(pod)

    def add_refused_pod(self, pod: RefusedPod) -> None:
        self._refused.append(pod)

    def snapshot(self, complete: bool, warnings: Iterable[str] = ()) -> Snapshot:
        warnings = [*warnings, *self._pods_without_node()]
        observed: list[ObservedChain] = []
        draining = frozenset(name for name, host in self._hosts.items() if host.draining)
        for _, namespace in sorted(self._namespaces.items()):
            namespace.draining_hosts = draining
            for recorded in namespace.recorded():
                with _reading(f"an object of chain {recorded.key}"):
                    observed.append(self._observe(namespace, recorded, complete))
                warnings += observed[-1].warnings
            warnings += namespace.warnings
        chains = tuple(chain.placement for chain in observed)
        self._cache.keep_only({placement.key for placement in chains}, self._hosts.keys())
        for key, pod in self._pods.items():
            if pod.constraints and (host := self._hosts.get(pod.node)):
                add_constraints(self._facts, key, pod.constraints, host)
        below = self._settings.expendable_below
        foreign = ForeignUsage(self._pods, self._namespaces, observed, below)
        hosts = tuple(
            foreign.on(host, self._cache.hosts) for _, host in sorted(self._hosts.items())
        )
        patience = self._settings.schedule_timeout / SECOND
        refusals, held_up = current_refusals(self._refused, chains, self._now, patience)
        warnings += held_up
        if complete or self._pods or self._deployments:
            self._facts.deployments = self._deployments
        platform = KubernetesPlatform(facts=self._facts)
        snapshot = Snapshot(
            Substrate(hosts),
            chains,
            platform,
            tuple(dict.fromkeys(warnings)),
            refusals,
            tuple(sorted(self._facts.quotas, key=lambda quota: quota[:2])),
        )
        for host in hosts:
            if pods := foreign.expendable.get(host.name):
                usage = snapshot.usage[host.name]
                self._facts.expendable[host.name] = room_beside(host, usage, pods)
        return snapshot

    def _observe(self, namespace: Namespace, recorded: Placement, complete: bool) -> ObservedChain:
        hosts = (self._hosts.get(instance.host) for instance in recorded.instances)
        if any(host is None or host.down for host in hosts):
            # A change that has lost a host is given up, so that the version which is known to
            # work is repaired first.
            recorded = give_up_change(namespace, recorded)
        return self._cache.observe(namespace, recorded, complete)

    def _pods_without_node(self) -> Iterator[str]:
        """A warning, since the parts of a dump may come from different clusters or times."""
        strays = Counter(
            pod.node for pod in self._pods.values() if pod.occupies and pod.node not in self._hosts
        )
        if strays:
            yield (
                f"pods on nodes that are not listed are not counted: {strays.total()} on "
                f"{some_of(sorted(strays))}"
            )


def _described(item: Any) -> str:
    try:
        metadata = item["metadata"]
        where = f"{metadata['namespace']}/" if metadata.get("namespace") else ""
        return f"{item['kind']} {where}{metadata['name']}"
    except _MALFORMED:
        return "an item of the list"


def _malformed(what: str, error: Exception) -> InputError:
    if isinstance(error, KeyError):
        detail = f"it has no {error.args[0]}"
    elif isinstance(error, ValueError):
        detail = str(error)
    else:
        detail = "a field has the wrong type"
    return InputError(f"{what} is not as Kubernetes writes it: {detail}")


@contextmanager
def _reading(what: str) -> Iterator[None]:
    try:
        yield
    except _MALFORMED as error:
        raise _malformed(what, error) from None
