"""Which instances share the NUMA cells or device pools of each host that has any."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from chainfit.model.platform import Platform
from chainfit.model.quantity import Resources
from chainfit.model.substrate import Host

Size = tuple[tuple[str, int], ...]
"""Resources in a form that can be sorted and hashed."""
Nodes = tuple[Size, ...]
"""What one instance needs from each of as many different parts of a host."""


def frozen(parts: Iterable[Resources]) -> Nodes:
    return tuple(tuple(sorted(part.items())) for part in parts)


class Division(NamedTuple):
    """One way in which a host is divided: into NUMA cells, or into the pools of one device."""

    device: str
    """Empty for NUMA cells."""
    parts: tuple[Size, ...]
    instances: tuple[Nodes, ...] = ()
    """Those that draw on it, in rising order."""

    def demand(self, size: Resources, platform: Platform) -> Nodes:
        if not self.device:
            return frozen(platform.numa_demand(size))
        return frozen([{self.device: size[self.device]}] if size.get(self.device) else [])

    def with_instance(self, nodes: Nodes) -> "Division":
        return self._replace(instances=tuple(sorted((*self.instances, nodes)))) if nodes else self

    def without_instance(self, nodes: Nodes) -> "Division":
        instances = list(self.instances)
        if nodes in instances:
            instances.remove(nodes)
        return self._replace(instances=tuple(instances))


class Divisions:
    """Hosts that are divided and filled alike have one number, so a rule asks about them once."""

    def __init__(self, hosts: tuple[Host, ...], platform: Platform) -> None:
        self.known: list[tuple[Division, ...]] = [()]
        """By number. Number 0 is that of a host which is not divided."""
        self.numbers = np.zeros(len(hosts), np.intp)
        self.numa_hosts = np.array([bool(host.numa_cells) for host in hosts], bool)
        self._platform = platform
        self._number_of = {self.known[0]: 0}
        for i, host in enumerate(hosts):
            if host.numa_cells or host.device_pools:
                self._set(i, _divisions_of(host))
        self.when_empty = self.numbers.copy()

    def of(self, host: int) -> tuple[Division, ...]:
        return self.known[int(self.numbers[host])]

    def take(self, host: int, size: Resources, sign: int) -> None:
        change = Division.with_instance if sign > 0 else Division.without_instance
        self._set(host, tuple(change(d, d.demand(size, self._platform)) for d in self.of(host)))

    def _set(self, host: int, divisions: tuple[Division, ...]) -> None:
        if divisions not in self._number_of:
            self._number_of[divisions] = len(self.known)
            self.known.append(divisions)
        self.numbers[host] = self._number_of[divisions]


def _divisions_of(host: Host) -> tuple[Division, ...]:
    divisions = [Division("", frozen(host.numa_cells))] if host.numa_cells else []
    for device, pools in sorted(host.device_pools.items()):
        divisions.append(Division(device, frozen({device: amount} for amount in pools)))
    return tuple(divisions)
