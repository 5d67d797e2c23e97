"""A cluster at one moment: all that the planner knows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from chainfit.model.chain import ChainKey
from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, PODS, Resources
from chainfit.model.settings import ScarceBand
from chainfit.model.substrate import Host, Substrate


class HostRefusal(NamedTuple):
    """The platform would not start a function of a chain on a host, whatever the plan said."""

    chain: ChainKey
    function: str
    """A balancer's is the one it feeds, a merger's the first of its layer."""
    host: str
    message: str
    """In the platform's own words."""


class Quota(NamedTuple):
    namespace: str
    name: str
    free: Resources
    """What the namespace may still take, by the names of `Platform.quota_usage`."""


@dataclass(frozen=True)
class Snapshot:
    substrate: Substrate
    chains: tuple[Placement, ...] = ()
    """What chainfit has deployed, started or not, with each instance on the host it is on now."""
    platform: Platform = field(default_factory=Platform)
    warnings: tuple[str, ...] = ()
    refusals: tuple[HostRefusal, ...] = ()
    quotas: tuple[Quota, ...] = ()

    @cached_property
    def running(self) -> Mapping[ChainKey, Placement]:
        return {placement.key: placement for placement in self.chains}

    def instances(self) -> Iterator[tuple[Placement, Instance]]:
        """Every instance that takes room on a host; a shared one with its first chain only."""
        seen: set[tuple[str, str]] = set()
        for placement in self.chains:
            for instance in placement.instances:
                if instance.shared:
                    identity = (placement.key.namespace, instance.name)
                    if identity in seen:
                        continue
                    seen.add(identity)
                if not instance.rented:
                    yield placement, instance

    @cached_property
    def usage(self) -> Mapping[str, Resources]:
        """All that is taken on each host, by our instances and by others."""
        hosts = self.substrate.host_named
        usage = {name: Counter(host.used) for name, host in hosts.items()}
        for _, instance in self.instances():
            if instance.host in hosts:
                usage[instance.host].update(instance.resources)
                if PODS in hosts[instance.host].capacity:
                    usage[instance.host][PODS] += 1
        return usage

    def state_of(self, instance: Instance) -> str:
        """`lost` if its host has failed or is gone, whatever the platform last heard of it."""
        host = self.substrate.host_named.get(instance.host)
        return "lost" if host is None or host.failed else instance.state

    def is_up(self, instance: Instance) -> bool:
        return self.state_of(instance) == "ready"

    def scarce_hosts(self, band: ScarceBand) -> list[Host]:
        """The schedulable hosts that have only fragments of CPU left."""
        scarce = []
        for host in self.substrate.hosts:
            capacity = host.capacity.get(CPU, 0)
            free = capacity - self.usage[host.name].get(CPU, 0)
            if host.schedulable and capacity and band.low <= free / capacity <= band.high:
                scarce.append(host)
        return scarce

    def phi(self, band: ScarceBand) -> float:
        schedulable = sum(host.schedulable for host in self.substrate.hosts)
        return len(self.scarce_hosts(band)) / max(schedulable, 1)

    def with_hosts(self, hosts: Iterable[Host]) -> "Snapshot":
        """With these in place of their namesakes."""
        merged = {**self.substrate.host_named, **{host.name: host for host in hosts}}
        return replace(self, substrate=replace(self.substrate, hosts=tuple(merged.values())))

    def with_hosts_down(self, names: Iterable[str]) -> "Snapshot":
        hosts = (self.substrate.host_named[name] for name in names)
        return self.with_hosts(replace(host, down=True, schedulable=False) for host in hosts)

    def with_chains(self, placements: Iterable[Placement]) -> "Snapshot":
        """With these deployed. Other chains of a shared instance learn its new size and host."""
        chains, shared = dict(self.running), dict[tuple[str, str], Instance]()
        for placement in placements:
            chains[placement.key] = placement
            shared |= {
                (placement.key.namespace, i.name): i for i in placement.instances if i.shared
            }
        for key, placement in chains.items() if shared else ():
            for instance in placement.instances:
                if newest := shared.get((key.namespace, instance.name)):
                    current = instance._replace(host=newest.host, resources=newest.resources)
                    chains[key] = chains[key].with_instance(current)
        return replace(self, chains=tuple(chains.values()))
