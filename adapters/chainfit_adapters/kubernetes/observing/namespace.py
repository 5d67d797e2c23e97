"""What chainfit has made in one namespace, and the placements that are recorded there."""

from collections import defaultdict
from collections.abc import Iterator

from chainfit.model.names import short_name
from chainfit.model.placement import Instance, Placement
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Identity, Object, identity, labels_of
from chainfit_adapters.kubernetes.observing.pods import Pod
from chainfit_adapters.kubernetes.rendering import records
from chainfit_adapters.kubernetes.rendering.deployment import revision_of
from chainfit_adapters.kubernetes.rendering.manifests import way_back

_TRUST = {"ConfigMap": 2, "Service": 1, "Deployment": 0}
"""Whose copy of a record counts. The ConfigMap is written first, so its copy is the newest."""


class Namespace:
    def __init__(self, name: str) -> None:
        self.name = name
        self.live: dict[Identity, Object] = {}
        """chainfit's own objects, as the server has them."""
        self.budgets: list[Object] = []
        """The PodDisruptionBudgets that others have made."""
        self.draining_hosts: frozenset[str] = frozenset()
        self.pods: dict[str, list[Pod]] = defaultdict(list)
        """chainfit's bound pods, by the name of their instance."""
        self.warnings: list[str] = []
        self._objects_by_chain: dict[str, list[Object]] = defaultdict(list)
        self._shared_by_chain: dict[str, set[str]] = defaultdict(set)

    def add(self, item: Object) -> None:
        if not objects.is_ours(item):
            return
        self.live[identity(item)] = item
        if chain := labels_of(item).get(objects.CHAIN):
            self._objects_by_chain[str(chain)].append(item)
        elif objects.is_shared_routes(item):
            for chain in item.get("data") or ():
                self._shared_by_chain[chain].add(item["metadata"]["name"])

    def objects_of(self, chain: str) -> list[Object]:
        """The chain's own objects. Those of shared instances belong to no one chain."""
        return self._objects_by_chain.get(short_name(chain), [])

    def shared_by(self, chain: str) -> set[str]:
        """The shared instances that have a route for the chain."""
        return self._shared_by_chain.get(chain, set())

    def users_of(self, shared: str) -> set[str]:
        """The chains of a shared instance, by route and by record, since either may be lost."""
        routed = (chain for chain, names in self._shared_by_chain.items() if shared in names)
        return {chain for chain in routed if self.objects_of(chain)} | {
            placement.key.name
            for placement in self.recorded()
            if any(instance.name == shared for instance in placement.instances)
        }

    def current_pod(self, instance: Instance) -> Pod | None:
        """The pod of the Deployment's present template on the instance's host, if one is bound."""
        live = self.live.get(("Deployment", instance.name))
        if live is None:
            return None
        pods = (p for p in self.pods.get(instance.name, ()) if p.revision == revision_of(live))
        on_host = (pod for pod in pods if pod.node == instance.host)
        return max(on_host, key=lambda pod: pod.ready, default=None)

    def recorded(self) -> Iterator[Placement]:
        """The placement of each chain as it was last applied, oldest chain first."""
        by_age = sorted(
            self._objects_by_chain.items(),
            key=lambda entry: (min(map(_created, entry[1])), entry[0]),
        )
        for label, items in by_age:
            if placement := self._record_among(label, items):
                yield placement
        for chain, shared in sorted(self._shared_by_chain.items()):
            if not self.objects_of(chain):
                self.warnings.append(
                    f"{min(shared)} still serves the chain {self.name}/{chain}, which is gone; "
                    "delete the chain with chainfit to tidy up"
                )

    def former(self, recorded: Placement) -> Placement | None:
        """The last version that ran whole, while a change from it is unfinished."""
        record = way_back(self.live, recorded.key)
        return records.decode(record, self.name) if record and record != objects.NONE else None

    def _record_among(self, label: str, items: list[Object]) -> Placement | None:
        holders = [item for item in items if objects.RECORD in objects.annotations_of(item)]
        holders.sort(key=lambda item: (_TRUST.get(item["kind"], 0), _created(item)), reverse=True)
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


def _created(item: Object) -> str:
    return str(item["metadata"].get("creationTimestamp") or "")
