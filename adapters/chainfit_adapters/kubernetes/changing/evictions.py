"""Makes an eviction wait until the controller has moved the instance, but never for good.

Our pods on each node are covered by a PodDisruptionBudget that by its spec allows every eviction.
What closes it is its status: a pod in `disruptedPods` counts as already evicted, so a budget that
lists all its pods has no disruption left. Kubernetes drops such an entry two minutes after the time
that it states. The hold is therefore a lease. The controller renews it, and if the controller is
away, or stops renewing because an instance cannot move, the platform opens the budget by itself.
A webhook could do the same, but would need certificates and a route from the API server.

The cost is one budget for each namespace and node, and one write to it every third of the timeout.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.interfaces import Check, Interrupted, source_of
from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.names import digest, object_name
from chainfit.model.placement import Placement
from chainfit.model.quantity import SECOND
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.pods import has_ended, instance_of, is_ready
from chainfit_adapters.kubernetes.client.api import BUDGET, OLD_BUDGET, POD, Api
from chainfit_adapters.kubernetes.client.connection import Connection
from chainfit_adapters.kubernetes.client.reflector import Key, Reflector
from chainfit_adapters.kubernetes.objects import Object, labels_of
from chainfit_adapters.kubernetes.observing.disruption_budgets import covers
from chainfit_adapters.transfer import ApiError

log = logging.getLogger("chainfit")

_TEMPLATE_HASH = "pod-template-hash"
"""The label that tells a pod from its successor, which must not open the budget by being ready."""
_ENTRY_SECONDS = 120
"""How long Kubernetes keeps an entry of `disruptedPods` after its time."""
_MOST_TIMEOUTS = 10
"""However busy the controller is, a drain is held for at most this many timeouts."""
_PAUSE_SECONDS = 1


class _Pod(NamedTuple):
    name: str
    uid: str
    instance: str
    node: str
    labels: Mapping[str, str]
    ready: bool


class _Group(NamedTuple):
    """What one budget is for."""

    namespace: str
    source: str
    """A digest of where the controller reads its chains, as two may share a namespace."""
    node: str

    @property
    def key(self) -> Key:
        return self.namespace, object_name("chainfit", self.node, self.source)


class EvictionGuard:
    def __init__(self, connection: Connection, settings: KubernetesSettings, check: Check) -> None:
        self._timeout = settings.eviction_timeout / SECOND
        self._api = Api(connection, settings.request_timeout / SECOND)
        reader = Api(connection, self._api.timeout)
        self._pods = Reflector(reader, (POD,), _read_pod, _ignore, labelSelector=objects.OURS)
        self._budgets = Reflector(reader, (BUDGET, OLD_BUDGET), _read_budget, _ignore)
        self._api.check = check
        self._api.wrote = self._wrote
        self._wanted: tuple[Collection[Placement], Collection[str]] = (), ()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._stopping = threading.Event()
        self._last_warning = ""

    def hold(self, placements: Iterable[Placement], draining: Iterable[str]) -> None:
        """From now on guards the pods of these chains. `draining` are the nodes being drained."""
        self._wanted = tuple(placements), frozenset(draining)
        if self._thread.ident is None and self._timeout:
            self._pods.restart()
            self._budgets.restart()
            self._thread.start()

    def close(self) -> None:
        """The budgets stay closed, so that another replica has time to take over."""
        self._stopping.set()
        self._pods.stop()
        self._budgets.stop()

    def _wrote(self, kind: str, item: Object | None, deleted: bool) -> None:
        if item is None:
            self._budgets.restart()
        else:
            self._budgets.wrote(item, deleted)

    def _run(self) -> None:
        while not self._stopping.is_set():
            pause: float = _PAUSE_SECONDS
            try:
                self._reconcile()
            except Interrupted:
                pass  # This replica does not lead now.
            except PlatformError as error:
                if str(error) != self._last_warning:
                    log.warning("evictions may not wait for moves: %s", error)
                self._last_warning = str(error)
                pause = self._timeout / 10
            self._stopping.wait(pause)

    def _reconcile(self) -> None:
        placements, draining = self._wanted
        sources = {
            (placement.key.namespace, instance.name): digest(source_of(placement.origin))
            for placement in placements
            for instance in placement.instances
        }
        scopes = {(namespace, source) for (namespace, _), source in sources.items()}
        ours: dict[Key, Object] = {}
        others: dict[str, list[Object]] = defaultdict(list)
        for key, budget in self._budgets.values(self._api.timeout).items():
            if (key[0], labels_of(budget).get(objects.SOURCE)) in scopes:
                ours[key] = budget
            else:
                others[key[0]].append(budget)
        pods = [(key[0], pod) for key, pod in self._pods.values(self._api.timeout).items()]
        groups: dict[_Group, list[_Pod]] = defaultdict(list)
        for namespace, pod in pods:
            source = sources.get((namespace, pod.instance))
            # Kubernetes fails the eviction of a pod that has two budgets, so the owner's one wins.
            if source and pod.ready and not any(covers(b, pod.labels) for b in others[namespace]):
                groups[_Group(namespace, source, pod.node)].append(pod)
        moving = _is_any_leaving(pods, draining)
        for key in ours.keys() - {group.key for group in groups}:
            self._api.delete(ours[key])
        # A failure in one namespace, such as a missing permission, must not expose the others.
        failure = None
        for group, members in groups.items():
            try:
                self._keep_closed(group, members, ours.get(group.key), draining, moving)
            except ApiError as error:
                failure = error
        if failure:
            raise failure

    def _keep_closed(
        self,
        group: _Group,
        pods: list[_Pod],
        live: Object | None,
        draining: Collection[str],
        moving: bool,
    ) -> None:
        budget = self._write_spec(group, pods, live, draining)
        now = time.time()
        left = min(_held_until(budget, pod) for pod in pods) - now
        # A new budget is closed once, even if its node is being drained already.
        since = _draining_since(budget) if live else None
        draining_for = now - objects.seconds(since) if since else None
        if needs_renewal(left, draining_for, moving, self._timeout):
            self._renew(budget, pods)

    def _write_spec(
        self, group: _Group, pods: list[_Pod], live: Object | None, draining: Collection[str]
    ) -> Object:
        namespace, name = group.key
        annotations = {objects.NAME: name}
        if group.node in draining:
            since = objects.annotations_of(live).get(objects.DRAINING_SINCE) if live else None
            annotations[objects.DRAINING_SINCE] = since or objects.timestamp(time.time())
        hashes = sorted({pod.labels[_TEMPLATE_HASH] for pod in pods})
        selector = {
            "matchLabels": {objects.MANAGED_BY: objects.MANAGER},
            "matchExpressions": [{"key": _TEMPLATE_HASH, "operator": "In", "values": hashes}],
        }
        # Owned by its pods, the budget goes with the last of them even if no controller runs.
        owners = [{"apiVersion": "v1", "kind": "Pod", "name": p.name, "uid": p.uid} for p in pods]
        if (
            live
            and live["spec"].get("selector") == selector
            and _draining_since(live) == annotations.get(objects.DRAINING_SINCE)
            and all(owner in live["metadata"].get("ownerReferences", ()) for owner in owners)
        ):
            return live
        metadata = {
            "name": name,
            "namespace": namespace,
            "labels": {objects.MANAGED_BY: objects.MANAGER, objects.SOURCE: group.source},
            "annotations": annotations,
            "ownerReferences": owners,
        }
        spec = {"minAvailable": 0, "selector": selector}
        kind = {"apiVersion": self._budgets.kind.api_version, "kind": BUDGET.name}
        return self._api.apply({**kind, "metadata": metadata, "spec": spec})

    def _renew(self, budget: Object, pods: list[_Pod]) -> None:
        stated = objects.timestamp(time.time() + self._timeout - _ENTRY_SECONDS)
        status = {"disruptedPods": {pod.name: stated for pod in pods}, "disruptionsAllowed": 0}
        self._api.merge(budget, {"status": status}, "/status")


def needs_renewal(left: float, draining_for: float | None, moving: bool, timeout: float) -> bool:
    """`left` is what remains of the hold. On a node that is drained, only progress extends it."""
    if draining_for is None:
        return left < timeout * 2 / 3
    overdue = draining_for > timeout * (_MOST_TIMEOUTS - 1)
    # A move may be over in seconds, so the hold is renewed early while one is seen.
    return moving and not overdue and left < timeout * 0.9


def _is_any_leaving(pods: list[tuple[str, _Pod]], draining: Collection[str]) -> bool:
    """Whether an instance on a node that is being drained has a successor somewhere else."""
    leaving = {(namespace, pod.instance) for namespace, pod in pods if pod.node in draining}
    return any(
        (namespace, pod.instance) in leaving and pod.node and pod.node not in draining
        for namespace, pod in pods
    )


def _draining_since(budget: Object) -> str | None:
    return objects.annotations_of(budget).get(objects.DRAINING_SINCE)


def _held_until(budget: Object, pod: _Pod) -> float:
    stated = (budget["status"].get("disruptedPods") or {}).get(pod.name)
    return objects.seconds(stated) + _ENTRY_SECONDS if stated else 0


def _read_pod(pod: Object) -> _Pod | None:
    if objects.is_terminating(pod) or has_ended(pod) or _TEMPLATE_HASH not in labels_of(pod):
        return None
    return _Pod(
        name=objects.name_of(pod),
        uid=pod["metadata"]["uid"],
        instance=instance_of(pod),
        node=pod["spec"].get("nodeName", ""),
        labels=labels_of(pod),
        ready=is_ready(pod),
    )


def _read_budget(budget: Object) -> Object:
    metadata = {key: value for key, value in budget["metadata"].items() if key != "managedFields"}
    return {"status": {}, **budget, "metadata": metadata}


def _ignore(before: object, after: object) -> None:
    """The guard looks at its caches every second, so it needs no notice of a change."""
