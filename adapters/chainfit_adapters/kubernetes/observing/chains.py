"""Reads deployed chains back from the objects of one namespace."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.model.chain import ChainKey
from chainfit.model.names import short_name
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Identity, Object, identity, labels_of
from chainfit_adapters.kubernetes.observing.disruption_budgets import hold_on
from chainfit_adapters.kubernetes.observing.nodes import Pod
from chainfit_adapters.kubernetes.rendering import records
from chainfit_adapters.kubernetes.rendering.deployment import (
    pin,
    pin_of,
    revision_of,
    runs_as,
    size_of,
)
from chainfit_adapters.kubernetes.rendering.manifests import (
    ChainObjects,
    acts_as,
    routes_among,
    unrecorded_objects,
    way_back,
)
from chainfit_adapters.kubernetes.steering.selection import steering_of

_TRUST = {"ConfigMap": 2, "Service": 1, "Deployment": 0}


class _Known(NamedTuple):
    inputs: object
    placement: Placement
    outdated: set[str]
    warnings: list[str]


Memo = dict[ChainKey, _Known]
"""Lets a cache skip the chains whose objects are the very same as last time."""


class Namespace:
    """What chainfit has made in it, and the budgets that bind it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.live: dict[Identity, Object] = {}
        self.budgets: list[Object] = []
        self.pods: dict[str, list[Pod]] = defaultdict(list)
        """By instance."""
        self.warnings: list[str] = []
        self._by_chain: dict[str, list[Object]] = defaultdict(list)
        self._routed: dict[str, set[str]] = defaultdict(set)
        self._outdated: set[str] = set()
        """Instances whose Deployment must be written anew, so that no present pod will stay."""

    def add(self, item: Object) -> None:
        if not objects.is_ours(item):
            return
        self.live[identity(item)] = item
        if chain := labels_of(item).get(objects.CHAIN):
            self._by_chain[str(chain)].append(item)
        elif objects.is_shared_routes(item):
            for chain in item.get("data") or ():
                self._routed[chain].add(item["metadata"]["name"])

    def shared_by(self, chain: str) -> set[str]:
        """The shared instances that have a route for the chain."""
        return self._routed.get(chain, set())

    def users_of(self, shared: str) -> set[str]:
        """By route as well as by record, in case one of the two is lost or unreadable."""
        routed = (chain for chain, names in self._routed.items() if shared in names)
        return {chain for chain in routed if short_name(chain) in self._by_chain} | {
            placement.key.name
            for placement in self.recorded()
            if any(instance.name == shared for instance in placement.instances)
        }

    def recorded(self) -> Iterator[Placement]:
        """As last applied, oldest first."""
        by_age = sorted(self._by_chain.items(), key=lambda e: (min(map(_created, e[1])), e[0]))
        for label, items in by_age:
            if placement := self._record_among(label, items):
                yield placement
        for chain, shared in sorted(self._routed.items()):
            if short_name(chain) not in self._by_chain:
                self.warnings.append(
                    f"{min(shared)} still serves the chain {self.name}/{chain}, which is gone; "
                    "delete the chain with chainfit to tidy up"
                )

    def _record_among(self, label: str, items: list[Object]) -> Placement | None:
        holders = [item for item in items if objects.RECORD in objects.annotations_of(item)]
        holders.sort(key=lambda item: (_TRUST[item["kind"]], _created(item)), reverse=True)
        problem = "it is gone"
        for holder in holders:
            try:
                placement = records.decode(
                    objects.annotations_of(holder)[objects.RECORD], self.name
                )
            except ValueError as error:
                problem = str(error)
                continue
            if short_name(placement.key.name) == label:
                return placement
        self.warnings.append(
            f"the plan of chain {self.name}/{label} cannot be read: {problem}. "
            "Its pods count as foreign until it is applied again or deleted"
        )
        return None

    def _former(self, recorded: Placement) -> Placement | None:
        """The last version that ran whole, while a change from it is unfinished."""
        record = way_back(self.live, recorded.key)
        return records.decode(record, self.name) if record and record != objects.NONE else None

    def without_change(self, recorded: Placement) -> Placement:
        """The former version if a change is unfinished. Its pods that serve count as its own."""
        if (former := self._former(recorded)) is None:
            return recorded
        for made in unrecorded_objects(former, {}).deployments:
            serving = (pod for pod in self.pods.get(identity(made)[1], ()) if pod.ready)
            pod = next((pod for pod in serving if pod.revision == revision_of(made)), None)
            if pod and identity(made) in self.live:
                made["spec"]["template"]["spec"]["affinity"] = pin(pod.node)
                self.live[identity(made)] = self.live[identity(made)] | {"spec": made["spec"]}
        return former

    def current_pod(self, instance: Instance) -> Pod | None:
        """The one pod that stands for the instance, once it has been bound."""
        live = self.live.get(("Deployment", instance.name))
        if live is None or instance.name in self._outdated:
            return None
        pods = (p for p in self.pods.get(instance.name, ()) if p.revision == revision_of(live))
        return max((p for p in pods if p.node == instance.host), key=_readiness, default=None)

    def observed(self, recorded: Placement, complete: bool, memo: Memo | None = None) -> Placement:
        """`complete` is whether Services and ConfigMaps were read, so that an absence is a loss."""
        if memo is None:
            return self._observed(recorded, complete)
        names, chain = [instance.name for instance in recorded.instances], recorded.key.name
        inputs = (
            recorded,
            self._by_chain[short_name(chain)],
            [(self.live.get(("Deployment", n)), self.live.get(("ConfigMap", n))) for n in names],
            [self.pods.get(name) for name in names],
            self.shared_by(chain),
            self.budgets,
        )
        known = memo.get(recorded.key)
        if known is None or known.inputs != inputs:
            warned = len(self.warnings)
            placement = self._observed(recorded, complete)
            outdated = self._outdated.intersection(names)
            known = memo[recorded.key] = _Known(inputs, placement, outdated, self.warnings[warned:])
        self._outdated |= known.outdated
        self.warnings += known.warnings
        return known.placement

    def _observed(self, recorded: Placement, complete: bool) -> Placement:
        placement = replace(recorded, instances=tuple(map(self._as_pinned, recorded.instances)))
        try:
            wanted = unrecorded_objects(placement, routes_among(self.live, placement))
        except PlatformError as error:
            self.warnings.append(str(error))
            return replace(placement, instances=tuple(map(_missing, placement.instances)))
        instances = list(map(self._with_state, placement.instances, wanted.deployments))
        if complete and (fault := self._unfinished(placement, wanted)):
            self.warnings.append(f"chain {placement.key}: {fault}; apply the chain to mend that")
            if all(instance.state != "missing" for instance in instances):
                first = instances[0]  # a chain has no state but its instances'
                drifted = first._replace(state="drifted", hold=fault)
                instances[0] = _missing(first) if first.state == "waiting" else drifted
        observed = replace(placement, instances=tuple(instances))
        return observed if observed.ready else replace(observed, serving=self._serves(recorded))

    def _serves(self, recorded: Placement) -> bool:
        version = self._former(recorded) or recorded
        return all(
            any(pod.ready for pod in self.pods.get(instance.name, ()))
            for instance in version.instances
        ) and all(name in self.live for name in steering_of(version).switch_names())

    def _as_pinned(self, instance: Instance) -> Instance:
        live = self.live.get(("Deployment", instance.name))
        if live is None:
            return instance
        if instance.shared:  # another chain may have resized it since
            sized = {CPU: 0} | size_of(live)
            instance = instance._replace(resources=dict.fromkeys(instance.resources, 0) | sized)
        return instance._replace(host=pin_of(live) or instance.host, moved_at=_moved_at(live))

    def _with_state(self, instance: Instance, wanted: Object) -> Instance:
        live = self.live.get(identity(wanted))
        if not live or objects.is_terminating(live) or not pin_of(live):
            self._outdated.add(instance.name)
            return _missing(instance)
        pod = self.current_pod(instance)
        if not runs_as(live, wanted):
            # Someone edited it, or a webhook did. While its pod serves, it must keep its host.
            if pod and pod.ready and revision_of(live) == revision_of(wanted):
                return instance._replace(state="drifted", hold="its Deployment was edited")
            self._outdated.add(instance.name)
            return _missing(instance)
        if not (pod and pod.ready) and (former := self._ready_elsewhere(instance)):
            self.warnings.append(
                f"{self.name}/{instance.name} is moving to {instance.host} and still runs on "
                f"{former}; applying its chain finishes the move or undoes it"
            )
        return instance._replace(
            state="waiting" if pod is None else "ready" if pod.ready else "starting",
            hold=hold_on(labels_of(live["spec"]["template"]), self.budgets),
        )

    def _ready_elsewhere(self, instance: Instance) -> str | None:
        pods = self.pods.get(instance.name, ())
        return next((pod.node for pod in pods if pod.ready and pod.node != instance.host), None)

    def _unfinished(self, placement: Placement, wanted: ChainObjects) -> str | None:
        for item in (wanted.anchor, *wanted.routes, *wanted.switches):
            live = self.live.get(identity(item))
            if live is None or not acts_as(live, item):
                return f"{' '.join(identity(item))} is {'altered' if live else 'missing'}"
        if objects.annotations_of(self.live[identity(wanted.anchor)]).get(objects.FORMER):
            return "its last change is unfinished"
        needed, chain = set(map(identity, wanted.all())), placement.key.name
        for item in self._by_chain[short_name(chain)]:
            if identity(item) not in needed and not objects.is_terminating(item):
                return f"{' '.join(identity(item))} is left over"
        if left := self.shared_by(chain) - {instance.name for instance in placement.instances}:
            return f"its route through {min(left)} is left over"
        return None


def _created(item: Object) -> str:
    return str(item["metadata"].get("creationTimestamp") or "")


def _readiness(pod: Pod) -> bool:
    return pod.ready


def _missing(instance: Instance) -> Instance:
    return instance._replace(state="missing")


def _moved_at(live: Object) -> float | None:
    try:
        return objects.seconds(objects.annotations_of(live)[objects.MOVED_AT])
    except (KeyError, ValueError):
        return None
