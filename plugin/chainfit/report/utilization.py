"""What binds in a cluster: how full each resource, each rack and the fullest links are."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Network
from chainfit.embedding.fragmentation import stranded_capacity
from chainfit.model.quantity import CPU, MEMORY
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host

NEARLY_FULL = 0.9
_LINKS_SHOWN = 5


class Usage(NamedTuple):
    used: int
    capacity: int

    @property
    def share(self) -> float:
        return self.used / max(self.capacity, 1)

    @property
    def free(self) -> int:
        return max(self.capacity - self.used, 0)


class ResourceTotal(NamedTuple):
    """One resource over the hosts that have it and have not failed."""

    name: str
    usage: Usage
    hosts: int
    nearly_full: int
    """How many of those hosts have used `NEARLY_FULL` of it or more."""
    stranded: int
    """What is free on hosts where instances like the running ones would not fit."""


class RackTotal(NamedTuple):
    name: str
    hosts: int
    cpu: Usage
    uplink: int | None


class LinkLoad(NamedTuple):
    """One direction of a link, in bits a second. A host's port has one empty end."""

    source: str
    target: str
    usage: Usage


def in_order(resources: Iterable[str]) -> list[str]:
    return sorted(resources, key=lambda name: (name != CPU, name != MEMORY, name))


def usage_of(snapshot: Snapshot, host: Host, resource: str) -> Usage:
    return Usage(snapshot.usage[host.name].get(resource, 0), host.capacity.get(resource, 0))


def host_usage(snapshot: Snapshot, host: Host) -> dict[str, Usage]:
    """Of each resource that the host has."""
    offered = in_order(name for name, amount in host.capacity.items() if amount)
    return {name: usage_of(snapshot, host, name) for name in offered}


def _total(parts: list[Usage]) -> Usage:
    return Usage(sum(part.used for part in parts), sum(part.capacity for part in parts))


def resource_totals(snapshot: Snapshot) -> list[ResourceTotal]:
    stranded = stranded_capacity(Ledger(snapshot))
    parts = defaultdict(list)
    for host in snapshot.substrate.hosts:
        if not host.failed:
            for name, usage in host_usage(snapshot, host).items():
                parts[name].append(usage)
    return [
        ResourceTotal(
            name,
            _total(parts[name]),
            hosts=len(parts[name]),
            nearly_full=sum(part.share >= NEARLY_FULL for part in parts[name]),
            stranded=round(stranded.get(name, 0)),
        )
        for name in in_order(parts)
    ]


def rack_totals(snapshot: Snapshot) -> list[RackTotal]:
    cpu = defaultdict(list)
    for host in snapshot.substrate.hosts:
        cpu[host.rack].append(usage_of(snapshot, host, CPU))
    return [
        RackTotal(name, len(cpu[name]), _total(cpu[name]), rack.uplink)
        for name, rack in snapshot.substrate.rack_named.items()
    ]


def fullest_links(network: Network) -> list[LinkLoad]:
    """Among those that have a limit and carry traffic of chains."""
    channels = zip(network.channel_ends, network.carried, network.capacity, strict=True)
    loads = (
        LinkLoad(source, target, Usage(carried, int(capacity)))
        for (source, target), carried, capacity in channels
        if carried and 0 < capacity < math.inf
    )
    return heapq.nlargest(_LINKS_SHOWN, loads, key=lambda load: load.usage.share)
