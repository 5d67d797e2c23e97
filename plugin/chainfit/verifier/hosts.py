"""Whether each instance may be on its host, and whether they are far enough apart."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from chainfit.model.chain import Function, Workload
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.verifier.structure import Violation, Walk


class Hosts:
    def __init__(self, snapshot: Snapshot) -> None:
        self.named = dict(snapshot.substrate.host_named)
        self._platform = snapshot.platform
        self._offers = snapshot.substrate.offer_at if snapshot.platform.rentals else {}
        self._step = math.lcm(snapshot.substrate.cpu_step, snapshot.platform.cpu_step)
        self._refused = {(r.chain, r.function, r.host) for r in snapshot.refusals}

    def check(
        self, placement: Placement, instance: Instance, workload: Workload, old: Instance | None
    ) -> None:
        """`old` is the running copy. What is there already need not be welcome any more."""
        host = self.named.get(instance.host)
        if host is None:
            raise Violation(f"there is no host {instance.host}")
        is_there = old is not None and old.host == host.name
        if not has_labels(host, workload) or not (
            is_there or self._welcomes(host, placement, instance, workload)
        ):
            raise Violation(f"{host.name} does not accept {instance.name}")
        if instance.rented:
            if (host.name, workload.image) not in self._offers:
                raise Violation(f"{host.name} has no offer for {instance.name}")
        elif old is None or not is_there or old.resources != instance.resources:
            self._check_size(placement, instance, workload, is_new=old is None)

    def _welcomes(
        self, host: Host, placement: Placement, instance: Instance, workload: Workload
    ) -> bool:
        chain = placement.chain
        if not (host.schedulable or (host.released and not host.down)):
            return False
        if self._refused and (chain.key, instance.function, host.name) in self._refused:
            return False
        for taint in host.taints:
            blocks = filter(None, (chain.spec.kubernetes, workload.kubernetes))
            if taint.effect != "PreferNoSchedule" and not any(
                (not toleration.effect or toleration.effect == taint.effect)
                and (not toleration.key or toleration.key == taint.key)
                and (toleration.operator == "Exists" or toleration.value == taint.value)
                for block in blocks
                for toleration in block.tolerations
            ):
                return False
        return not any(rule.refusal(host) for rule in self._platform.host_rules(chain, workload))

    def _check_size(
        self, placement: Placement, instance: Instance, workload: Workload, is_new: bool
    ) -> None:
        host = self.named[instance.host]
        for resource, most in host.largest.items():
            if instance.resources.get(resource, 0) > most:
                raise Violation(f"{instance.name} has more {resource} than {host.name} allows")
        cpu = instance.resources.get(CPU, 0)
        if is_new and cpu % self._step:
            raise Violation(f"the cpu of {instance.name} is not in whole steps")
        if isinstance(workload, Function) and workload.cpu_sizes:
            # The platform may add to a listed size, for a sidecar or to reach a flavor.
            rest = instance.requested if instance.shared else workload.per_instance
            asked = ({**rest, CPU: size} for size in workload.cpu_sizes)
            taken = (self._platform.size(placement.chain, workload, size) for size in asked)
            if all(size is None or size.get(CPU, 0) != cpu for size in taken):
                raise Violation(f"the cpu of {instance.name} is not among its cpuSizes")

    def check_transit(self, placement: Placement) -> None:
        for link in placement.links:
            for name in link.path[1:-1]:
                if name in self.named and self.named[name].down:
                    raise Violation(f"a path leads through {name}, which is down")

    def check_spread(self, placement: Placement, walk: Walk) -> None:
        spec = placement.chain.spec
        if spec.spread != "none" and self._share_one(placement.instances, spec.spread):
            raise Violation(f"two instances share a {spec.spread}")
        for function in spec.functions:
            if function.spread != "none" and self._share_one(
                placement.instances_of(function.name), function.spread
            ):
                raise Violation(f"two instances of {function.name} share a {function.spread}")
        if spec.survives != "none":
            for lost in dict.fromkeys(self._domain(i, spec.survives) for i in placement.instances):
                self._check_survival(placement, walk.demands, lost)

    def _domain(self, instance: Instance, kind: str) -> str:
        return instance.host if kind == "host" else self.named[instance.host].rack

    def _share_one(self, instances: Iterable[Instance], kind: str) -> bool:
        domains = [self._domain(instance, kind) for instance in instances]
        return len(set(domains)) < len(domains)

    def _check_survival(
        self, placement: Placement, demands: Mapping[str, float], lost: str
    ) -> None:
        spec = placement.chain.spec
        left = [i for i in placement.instances if self._domain(i, spec.survives) != lost]
        without = f"without {lost or 'the hosts that have no rack'}"
        present = {(i.function, i.role) for i in left}
        for instance in placement.instances:
            if (instance.function, instance.role) not in present:
                raise Violation(f"{without}, nothing takes over from {instance.name}")
        cpu = Counter[str]()
        for instance in left:
            if instance.role == "function":
                own = spec.function(instance.function).per_instance.get(CPU, 0)
                cpu[instance.function] += instance.resources.get(CPU, 0) - own
        for function, needed in demands.items():
            if cpu[function] < needed * (1 - 1e-12):
                raise Violation(f"{without}, {function} has too little cpu")


def has_labels(host: Host, workload: Workload) -> bool:
    for key, wanted in workload.host_selector.items():
        if host.labels.get(key) not in ([wanted] if isinstance(wanted, str) else wanted):
            return False
    return True
