"""What is free, as arrays over the hosts that are updated in place as chains come and go."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from chainfit.cluster.cells import Divisions
from chainfit.cluster.network import Mask, Network, Vector
from chainfit.cluster.pools import Member, Pool
from chainfit.cluster.rerouting import reroute
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import HostRule
from chainfit.model.quantity import CPU, NOTHING, PODS, Resources
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import HostRefusal, Quota, Snapshot
from chainfit.shaping.shaper import Shaper
from chainfit.shaping.traffic import composition_of, merged_traffic, traffic_through, whole


class Ledger:
    """It keeps count, and `chainfit.rules` says what fits. Hosts are known by their index."""

    def __init__(self, snapshot: Snapshot) -> None:
        self.substrate = snapshot.substrate
        self.platform = snapshot.platform
        self.network = Network(self.substrate)
        self._describe_hosts()
        self.refusals: dict[ChainKey, list[HostRefusal]] = {}
        for refusal in snapshot.refusals:
            self.refusals.setdefault(refusal.chain, []).append(refusal)
        self.quotas: dict[str, list[Quota]] = {}
        """By namespace."""
        for quota in snapshot.quotas:
            self.quotas.setdefault(quota.namespace, []).append(quota)
        self.offer_free = {
            key: math.inf if offer.bandwidth is None else offer.bandwidth
            for key, offer in self.substrate.offer_at.items()
        }
        self.running: dict[ChainKey, Placement] = {}
        self.pools: dict[tuple[str, str], Pool] = {}
        """The shared instances, by namespace and name."""
        self.vacated: list[Pool] = []
        """While a chain is revised in place, the pools that it alone uses. Their room is free."""
        self.unstarted: set[tuple[str, str]] = set()
        """Pools that the plan in the making starts. They can take any size without a restart."""
        self._capacity: dict[str, Vector] = {}
        self._free: dict[str, Vector] = {}
        self._allowed: dict[HostRule, Mask] = {}
        self._total_bandwidth = 0
        self._total_functions = 0
        self._total_taken: dict[str, int] = {}
        for placement in snapshot.chains:
            self.add(reroute(placement, self.network))
        busy = {instance.host for _, instance in snapshot.instances()}
        for i, host in enumerate(self.hosts):
            if host.released and not host.down and not (host.schedulable and host.name in busy):
                self.release(i, cordon=False)

    def _describe_hosts(self) -> None:
        hosts = self.substrate.hosts
        self.hosts = hosts
        self.index = {host.name: i for i, host in enumerate(hosts)}
        self.resources = {CPU}.union(*(host.capacity for host in hosts))
        self.rack_index = {r: i for i, r in enumerate(dict.fromkeys(host.rack for host in hosts))}
        self.rack_of = np.array([self.rack_index[host.rack] for host in hosts], np.intp)
        self.rack_count = len(self.rack_index)
        self.schedulable = np.array([host.schedulable for host in hosts], bool)
        self.released = np.zeros(len(hosts), bool)
        self.open = self.schedulable.copy()
        """Schedulable and not released."""
        self.largest = {
            resource: np.array([host.largest.get(resource, math.inf) for host in hosts], float)
            for resource in sorted({resource for host in hosts for resource in host.largest})
        }
        """The most that one instance may take, for the resources that some host limits so."""
        self.largest_cpu = max((host.capacity.get(CPU, 0) for host in hosts), default=0)
        """The capacity of the largest host."""
        self.cells = Divisions(hosts, self.platform)
        self.partitioned = bool(self.cells.numbers.any())
        """Whether some host has NUMA cells or device pools, so that sums do not tell what fits."""
        self.has_taints = any(host.taints for host in hosts)

    @property
    def usual_bandwidth(self) -> float:
        """The mean over the running chains."""
        return self._total_bandwidth / max(len(self.running), 1)

    def usual(self, resource: str) -> float:
        """What a whole function of the running chains takes, on average."""
        return self._total_taken.get(resource, 0) / max(self._total_functions, 1)

    def capacity(self, resource: str) -> Vector:
        if resource not in self._capacity:
            self._capacity[resource] = np.array([h.limit(resource) for h in self.hosts], float)
        return self._capacity[resource]

    def free(self, resource: str) -> Vector:
        if resource not in self._free:
            used = np.array([host.used.get(resource, 0) for host in self.hosts], float)
            self._free[resource] = self.capacity(resource) - used
        return self._free[resource]

    def allowed_by(self, rule: HostRule) -> Mask:
        if rule not in self._allowed:
            self._allowed[rule] = np.array([not rule.refusal(host) for host in self.hosts], bool)
        return self._allowed[rule]

    def with_slot(self, resources: Resources) -> Resources:
        """All that one more instance takes, where hosts limit the number of instances."""
        return {**resources, PODS: 1} if PODS in self.resources else resources

    def phi(self, band: ScarceBand) -> float:
        capacity = self.capacity(CPU)
        share = self.free(CPU) / np.maximum(capacity, 1)
        scarce = self.schedulable & (capacity > 0) & (share >= band.low) & (share <= band.high)
        return int(np.count_nonzero(scarce)) / max(int(np.count_nonzero(self.schedulable)), 1)

    def shaper(
        self,
        chain: ServiceChain,
        spare: Mapping[str, int] = NOTHING,
        running: Mapping[str, Sequence[int]] | None = None,
    ) -> Shaper:
        step = self.substrate.cpu_step
        multicast = self.substrate.multicast
        return Shaper(chain, self.platform, step, self.resources, multicast, spare, running)

    def release(self, host: int, cordon: bool) -> None:
        self.released[host] = True
        self.open[host] = False
        self.schedulable[host] &= not cordon

    def restore(self, host: int) -> None:
        self.released[host] = False
        self.open[host] = True
        self.schedulable[host] = True

    def take(self, host: str, resources: Resources, sign: int = 1) -> None:
        """Books one instance. A host that has left the cluster holds nothing."""
        if (i := self.index.get(host)) is not None:
            for resource, amount in self.with_slot(resources).items():
                self.free(resource)[i] -= sign * amount
            if self.partitioned:
                self.cells.take(i, resources, sign)

    def add(self, placement: Placement) -> None:
        """Books a chain, in place of its former version if there is one."""
        former = self.running.get(key := placement.key)
        self.running[key] = placement
        if former and _differ_only_in_places(former, placement):
            self._move(former, placement)
            return
        if former:
            self._unbook(former)
        self._count(placement, 1)
        self._book(placement, 1, instances=True)
        for instance in placement.instances:
            if instance.load is not None:
                self._join(placement.chain, instance, instance.load)

    def _move(self, former: Placement, placement: Placement) -> None:
        """Books only what has changed, which counts where thousands of instances migrate."""
        for old, new in zip(former.instances, placement.instances, strict=True):
            if old.host != new.host:
                self.take(old.host, old.resources, -1)
                self.take(new.host, new.resources)
        links = [(a, b) for a, b in zip(former.links, placement.links, strict=True) if a is not b]
        self.network.carry([old for old, _ in links], -1)
        self.network.carry([new for _, new in links])

    def remove(self, key: ChainKey) -> Placement:
        placement = self.running.pop(key)
        self._unbook(placement)
        return placement

    def placement(self, key: ChainKey) -> Placement:
        """As booked, with shared instances at the size that other chains have since given them."""
        placement = self.running[key]
        if not self.pools:
            return placement
        instances = tuple(
            i._replace(resources=self.pools[key.namespace, i.name].resources) if i.shared else i
            for i in placement.instances
        )
        return replace(placement, instances=instances)

    @contextmanager
    def revising(self, key: ChainKey, in_place: bool) -> Iterator[None]:
        """Frees for a while what a new version of a running chain may count on.

        That is its bandwidth, and with `in_place` also the room of its instances.
        """
        placement = self.running[key]
        pools = (self.pools[key.namespace, i.name] for i in placement.instances if i.shared)
        self.vacated = [pool for pool in pools if in_place and len(pool.members) == 1]
        self._book(placement, -1, instances=in_place)
        for pool in self.vacated:
            self.take(pool.host, pool.resources, -1)
        try:
            yield
        finally:
            while self.vacated:
                pool = self.vacated.pop()
                self.take(pool.host, pool.resources)
            self._book(placement, 1, instances=in_place)

    def _unbook(self, placement: Placement) -> None:
        key = placement.key
        self._count(placement, -1)
        self._book(placement, -1, instances=True)
        for instance in placement.instances:
            if instance.load is not None:
                pool = self.pools[key.namespace, instance.name]
                del pool.members[key]
                if not pool.members:
                    self.take(pool.host, pool.resources, -1)
                    del self.pools[key.namespace, instance.name]

    def _count(self, placement: Placement, sign: int) -> None:
        self._total_bandwidth += sign * placement.chain.spec.bandwidth
        self._total_functions += sign * len(placement.chain.spec.functions)
        taken = self._total_taken
        for instance in placement.instances:
            for resource, amount in instance.resources.items():
                taken[resource] = taken.get(resource, 0) + sign * amount

    def _book(self, placement: Placement, sign: int, instances: bool) -> None:
        self.network.carry(placement.links, sign)
        for instance in placement.instances:
            if instance.rented:
                offer = (instance.host, instance.workload(placement.chain.spec).image)
                if offer in self.offer_free:
                    self.offer_free[offer] -= sign * inbound_of(placement, instance)
            elif instances and instance.load is None:
                self.take(instance.host, instance.resources, sign)

    def _join(self, chain: ServiceChain, instance: Instance, load: int) -> None:
        function = chain.spec.function(instance.function)
        if pool := self.pools.get((chain.key.namespace, instance.name)):
            self.take(pool.host, pool.resources, -1)
            pool.host = instance.host
            pool.resources = instance.resources
        else:
            fingerprint = self.platform.fingerprint(chain, function)
            pool = Pool(instance.name, instance.host, instance.resources, fingerprint)
            self.pools[chain.key.namespace, instance.name] = pool
        self.take(pool.host, pool.resources)
        pool.members[chain.key] = Member(chain, function, load)


def _differ_only_in_places(former: Placement, placement: Placement) -> bool:
    """False too if it shares, rents or multicasts, since those are not booked one by one."""
    if former.chain is not placement.chain or len(former.links) != len(placement.links):
        return False
    if [i.resources for i in former.instances] != [i.resources for i in placement.instances]:
        return False
    if any(i.rented or i.shared for i in former.instances + placement.instances):
        return False
    return not any(link.multicast for link in former.links + placement.links)


def inbound_of(placement: Placement, instance: Instance) -> int:
    """The traffic that one instance receives, in bits a second."""
    spec = placement.chain.spec
    composition = composition_of(spec, placement.stages)
    traffic = traffic_through(spec, composition)
    total = traffic.inbound[instance.function]
    if instance.role == "merger":
        layer = next(stage for stage in composition if stage[0].name == instance.function)
        total = merged_traffic(layer, traffic)
    peers = sum(
        (i.function, i.role) == (instance.function, instance.role) for i in placement.instances
    )
    return whole(total / peers)
