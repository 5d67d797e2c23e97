"""Which instances share the NUMA cells or device pools of each host that has any."""

from typing import NamedTuple

import numpy as np

from chainfit.model.quantity import Resources
from chainfit.model.substrate import Host

Size = tuple[tuple[str, int], ...]
"""Resources in a form that can be sorted and hashed."""


def frozen(resources: Resources) -> Size:
    return tuple(sorted(resources.items()))


class Occupancy(NamedTuple):
    """All that decides whether one more instance fits a host's cells."""

    numa_cells: tuple[Size, ...] = ()
    device_pools: tuple[tuple[str, tuple[int, ...]], ...] = ()
    instances: tuple[Size, ...] = ()

    def with_instance(self, size: Resources) -> "Occupancy":
        return self._replace(instances=tuple(sorted((*self.instances, frozen(size)))))

    def without_instance(self, size: Resources) -> "Occupancy":
        instances = list(self.instances)
        if frozen(size) in instances:
            instances.remove(frozen(size))
        return self._replace(instances=tuple(instances))


class Occupancies:
    """Hosts that are alike have one number, so that a rule asks about each kind only once."""

    def __init__(self, hosts: tuple[Host, ...]) -> None:
        self.known = [Occupancy()]
        """By number. Number 0 is that of a host which is not divided."""
        self.numbers = np.zeros(len(hosts), np.intp)
        self.numa_hosts = np.array([bool(host.numa_cells) for host in hosts], bool)
        self._number_of = {Occupancy(): 0}
        for i, host in enumerate(hosts):
            if host.numa_cells or host.device_pools:
                cells = tuple(map(frozen, host.numa_cells))
                self._set(i, Occupancy(cells, tuple(sorted(host.device_pools.items()))))
        self.when_empty = self.numbers.copy()

    def of(self, host: int) -> Occupancy:
        return self.known[self.numbers[host]]

    def take(self, host: int, size: Resources, sign: int) -> None:
        if self.numbers[host]:
            before = self.of(host)
            self._set(
                host, before.with_instance(size) if sign > 0 else before.without_instance(size)
            )

    def _set(self, host: int, occupancy: Occupancy) -> None:
        if occupancy not in self._number_of:
            self._number_of[occupancy] = len(self.known)
            self.known.append(occupancy)
        self.numbers[host] = self._number_of[occupancy]
