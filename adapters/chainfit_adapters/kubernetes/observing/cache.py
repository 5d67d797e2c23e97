"""Remembers how each chain and host was observed, since that is most of a cycle's cost."""

from collections.abc import Collection

from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes.observing.drift import ObservedChain, observe_chain
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.observing.usage import HostCache


class ObservationCache:
    def __init__(self) -> None:
        self._known: dict[ChainKey, tuple[object, ObservedChain]] = {}
        self.hosts: HostCache = {}

    def observe(self, namespace: Namespace, recorded: Placement, complete: bool) -> ObservedChain:
        """As `observe_chain`, which is called only if something that it reads has changed."""
        chain = recorded.key.name
        names = [instance.name for instance in recorded.instances]
        inputs = (
            recorded,
            complete,
            namespace.objects_of(chain),
            [namespace.live.get(("Deployment", name)) for name in names],
            [namespace.live.get(("ConfigMap", name)) for name in names],
            [namespace.pods.get(name) for name in names],
            namespace.shared_by(chain),
            namespace.budgets,
            namespace.draining_hosts if namespace.budgets else None,
        )
        known = self._known.get(recorded.key)
        if known is None or known[0] != inputs:
            known = (inputs, observe_chain(namespace, recorded, complete))
            self._known[recorded.key] = known
        return known[1]

    def keep_only(self, chains: Collection[ChainKey], hosts: Collection[str]) -> None:
        for key in self._known.keys() - chains:
            del self._known[key]
        for name in self.hosts.keys() - hosts:
            del self.hosts[name]
