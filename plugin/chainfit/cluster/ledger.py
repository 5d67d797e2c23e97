"""What is free, as arrays over the hosts that are updated in place as chains come and go."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from chainfit.cluster.network import Mask, Network, Vector
from chainfit.cluster.pools import Member, Pool
from chainfit.cluster.rerouting import reroute
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.eligibility import UNFILTERED, HostFilter
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU, PODS, Resources
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.shaping.shape import Shaper
from chainfit.shaping.traffic import composition_of, merged_traffic, traffic_through, whole


class Ledger:
    def __init__(self, snapshot: Snapshot) -> None:
        self.substrate, self.platform = snapshot.substrate, snapshot.platform
        self.hosts = hosts = self.substrate.hosts
        self.index = {host.name: i for i, host in enumerate(hosts)}
        self.network = Network(self.substrate)
        self.resources = {CPU}.union(*(host.capacity for host in hosts))
        rack_index = {rack: i for i, rack in enumerate(dict.fromkeys(h.rack for h in hosts))}
        self.rack_of = np.array([rack_index[host.rack] for host in hosts], np.intp)
        self.rack_count = len(rack_index)
        self.schedulable = np.array([host.schedulable for host in hosts], bool)
        self.released = np.zeros(len(hosts), bool)
        self.open = self.schedulable.copy()
        """Schedulable and not released."""
        self._largest = {
            resource: np.array([host.largest.get(resource, math.inf) for host in hosts], float)
            for resource in {resource for host in hosts for resource in host.largest}
        }
        self._capacity: dict[str, Vector] = {}
        self._free: dict[str, Vector] = {}
        self._admitted: dict[HostFilter, Mask] = {}
        self.largest_cpu = max((host.capacity.get(CPU, 0) for host in hosts), default=0)
        self.uniform = not self._largest and bool(self.admitted(UNFILTERED).all())
        """Whether an instance with no selector may go wherever there is room."""
        self.running: dict[ChainKey, Placement] = {}
        self._bandwidth = self._functions = 0
        self._taken: dict[str, int] = {}
        self.pools: dict[tuple[str, str], Pool] = {}
        """By namespace and name."""
        self.vacated: list[Pool] = []
        """While a chain is revised in place, the pools that it alone uses. Their room is free."""
        self.unstarted: set[tuple[str, str]] = set()
        """Pools that the plan in the making starts. They can take any size without a restart."""
        self.offer_free = {
            key: math.inf if offer.bandwidth is None else offer.bandwidth
            for key, offer in self.substrate.offer_at.items()
        }
        for placement in snapshot.chains:
            self.add(reroute(placement, self.network))
        busy = {instance.host for _, instance in snapshot.instances()}
        for i, host in enumerate(hosts):
            if host.released and not host.down and not (host.schedulable and host.name in busy):
                self.release(i, cordon=False)

    @property
    def usual_bandwidth(self) -> float:
        return self._bandwidth / max(len(self.running), 1)

    def usual(self, resource: str) -> float:
        """What a whole function of the running chains takes, on average."""
        return self._taken.get(resource, 0) / max(self._functions, 1)

    def capacity(self, resource: str) -> Vector:
        if resource not in self._capacity:
            self._capacity[resource] = np.array([h.limit(resource) for h in self.hosts], float)
        return self._capacity[resource]

    def free(self, resource: str) -> Vector:
        if resource not in self._free:
            used = np.array([host.used.get(resource, 0) for host in self.hosts], float)
            self._free[resource] = self.capacity(resource) - used
        return self._free[resource]

    def admitted(self, host_filter: HostFilter) -> Mask:
        if host_filter not in self._admitted:
            self._admitted[host_filter] = np.array(list(map(host_filter.admits, self.hosts)), bool)
        return self._admitted[host_filter]

    def within_largest(self, resources: Resources) -> Mask:
        """Hosts that allow one instance of this size, whatever is free."""
        allowed = np.ones(len(self.hosts), bool)
        for resource, largest in self._largest.items():
            allowed &= largest >= resources.get(resource, 0)
        return allowed

    def with_slot(self, resources: Resources) -> Resources:
        """All that one more instance takes, where hosts limit the number of instances."""
        return {**resources, PODS: 1} if PODS in self.resources else resources

    def room_for(self, resources: Resources, among: Mask) -> Vector:
        """How many instances of this size each host could take."""
        room = np.where(among & self.within_largest(resources), np.inf, 0)
        for resource, amount in self.with_slot(resources).items():
            if amount:
                room = np.minimum(room, np.floor(np.maximum(self.free(resource), 0) / amount))
        return room

    def phi(self, band: ScarceBand) -> float:
        capacity = self.capacity(CPU)
        share = self.free(CPU) / np.maximum(capacity, 1)
        scarce = self.schedulable & (capacity > 0) & (share >= band.low) & (share <= band.high)
        return int(np.count_nonzero(scarce)) / max(int(np.count_nonzero(self.schedulable)), 1)

    def shaper(self, chain: ServiceChain) -> Shaper:
        substrate = self.substrate
        return Shaper(chain, self.platform, substrate.cpu_step, self.resources, substrate.multicast)

    def release(self, host: int, cordon: bool) -> None:
        self.released[host], self.open[host] = True, False
        self.schedulable[host] &= not cordon

    def restore(self, host: int) -> None:
        self.released[host], self.open[host], self.schedulable[host] = False, True, True

    def take(self, host: str, resources: Resources, sign: int = 1) -> None:
        """Books one instance. A host that has left the cluster holds nothing."""
        if (i := self.index.get(host)) is not None:
            for resource, amount in self.with_slot(resources).items():
                self.free(resource)[i] -= sign * amount

    def add(self, placement: Placement) -> None:
        """Books a chain, in place of its former version if there is one."""
        if placement.key in self.running:
            self.remove(placement.key)
        self.running[placement.key] = placement
        self._count(placement, 1)
        self._book(placement, 1, instances=True)
        for instance in placement.instances:
            if instance.load is not None:
                self._join(placement.chain, instance, instance.load)

    def remove(self, key: ChainKey) -> Placement:
        placement = self.running.pop(key)
        self._count(placement, -1)
        self._book(placement, -1, instances=True)
        for instance in placement.instances:
            if instance.load is not None:
                pool = self.pools[key.namespace, instance.name]
                del pool.members[key]
                if not pool.members:
                    self.take(pool.host, pool.resources, -1)
                    del self.pools[key.namespace, instance.name]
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
    def revising(self, key: ChainKey) -> Iterator[None]:
        """Frees for a while what a new version of a running chain may count on."""
        placement, in_place = self.running[key], self.platform.changes == "in-place"
        self.vacated = [p for p in self.pools.values() if in_place and p.members.keys() == {key}]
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

    def _count(self, placement: Placement, sign: int) -> None:
        self._bandwidth += sign * placement.chain.spec.bandwidth
        self._functions += sign * len(placement.chain.spec.functions)
        for instance in placement.instances:
            for resource, amount in instance.resources.items():
                self._taken[resource] = self._taken.get(resource, 0) + sign * amount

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
            pool.host, pool.resources = instance.host, instance.resources
        else:
            fingerprint = self.platform.fingerprint(chain, function)
            pool = Pool(instance.name, instance.host, instance.resources, fingerprint)
            self.pools[chain.key.namespace, instance.name] = pool
        self.take(pool.host, pool.resources)
        pool.members[chain.key] = Member(chain, function, load)


def inbound_of(placement: Placement, instance: Instance) -> int:
    spec = placement.chain.spec
    composition = composition_of(spec, placement.stages)
    traffic = traffic_through(spec, composition)
    if instance.role == "merger":
        layer = next(stage for stage in composition if stage[0].name == instance.function)
        return whole(merged_traffic(layer, traffic))
    sharing = len(placement.instances_of(instance.function)) if instance.role == "function" else 1
    return whole(traffic.inbound[instance.function] / sharing)
