"""Which pods stand for chainfit's instances, and what all the others take from each host."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from chainfit.model.quantity import HOST_PORT, PODS
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.kubernetes.observing.drift import ObservedChain
from chainfit_adapters.kubernetes.observing.expendable import is_expendable, used_last
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.observing.pods import Pod
from chainfit_adapters.kubernetes.observing.rescheduling import may_be_evicted
from chainfit_adapters.kubernetes.requests import Amounts, add

HostCache = dict[str, tuple[object, Host]]
"""By node, what its host was last worked out from, and that host."""


class ForeignUsage:
    """Instances are counted by their plan, so their pods must not be counted a second time."""

    def __init__(
        self,
        pods: Mapping[tuple[str, str], Pod],
        namespaces: Mapping[str, Namespace],
        chains: Sequence[ObservedChain],
        expendable_below: int,
    ) -> None:
        self._surplus: dict[str, Amounts] = defaultdict(dict)
        """By node, what the pods of instances take beyond their plan, such as injected sidecars."""
        self._others: dict[str, list[Pod]] = defaultdict(list)
        self.expendable: dict[str, list[Pod]] = defaultdict(list)
        self._needed: set[str] = set()
        """The nodes that have a pod which no autoscaler would evict."""
        counted = self._match_instances(pods, namespaces, chains)
        for (namespace, _), pod in pods.items():
            if id(pod) in counted:
                continue
            group = self.expendable if is_expendable(pod, expendable_below) else self._others
            group[pod.node].append(pod)
            if pod.occupies and pod.node not in self._needed:
                budgets = namespaces[namespace].budgets if namespace in namespaces else ()
                if not may_be_evicted(pod.evictable, namespace, budgets):
                    self._needed.add(pod.node)

    def _match_instances(
        self,
        pods: Mapping[tuple[str, str], Pod],
        namespaces: Mapping[str, Namespace],
        chains: Sequence[ObservedChain],
    ) -> set[int]:
        """The `id` of each pod that stands for an instance, since two pods can be equal."""
        outdated = {(c.placement.key.namespace, name) for c in chains for name in c.outdated}
        nominated = {
            (namespace, pod.nominated_for, pod.node): pod
            for (namespace, _), pod in pods.items()
            if pod.nominated_for
        }
        counted: set[int] = set()
        ours = Snapshot(Substrate(()), tuple(chain.placement for chain in chains))
        for placement, instance in ours.instances():
            namespace = placement.key.namespace
            if (namespace, instance.name) in outdated:
                continue
            bound = namespaces[namespace].current_pod(instance)
            if pod := bound or nominated.get((namespace, instance.name, instance.host)):
                counted.add(id(pod))
                extra = {r: n - instance.resources.get(r, 0) for r, n in pod.requests.items()}
                add(self._surplus[pod.node], {r: n for r, n in extra.items() if n > 0})
        return counted

    def on(self, host: Host, cache: HostCache) -> Host:
        """The host with everything in `used` that is not an instance."""
        name = host.name
        inputs = (
            host,
            self._others.get(name),
            self._surplus.get(name),
            name in self.expendable,
            name in self._needed,
        )
        known = cache.get(name)
        if known is None or known[0] != inputs:
            known = cache[name] = (inputs, self._used_by_others(host))
        return known[1]

    def _used_by_others(self, host: Host) -> Host:
        pods = self._others.get(host.name, ())
        used = dict(self._surplus.get(host.name, ()))
        for pod in pods:
            add(used, pod.requests)
        if pods and PODS in host.capacity:
            used[PODS] = used.get(PODS, 0) + len(pods)
        # Pods on different addresses of a node can hold the same port.
        used |= {name: 1 for name in used if name.startswith(HOST_PORT)}
        has_expendable = host.name in self.expendable
        occupied = has_expendable or any(pod.occupies for pod in pods)
        host = replace(
            host.used_by(used, occupied),
            lingering=any(pod.revision is not None for pod in pods),
            reschedulable=host.reschedulable and occupied and host.name not in self._needed,
        )
        return used_last(host) if has_expendable else host
