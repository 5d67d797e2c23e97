"""A compute node as Placement has it: a root provider and those nested in it.

Amounts are by resource class, in Placement's units.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from chainfit_adapters.openstack.model.resources import Step, is_expressible

_BANDWIDTH_CLASSES = ("NET_BW_EGR_KILOBIT_PER_SEC", "NET_BW_IGR_KILOBIT_PER_SEC")
_TUNNELS = "CUSTOM_NETWORK_TUNNEL_PROVIDER"
_VIRTUAL_PORTS = "CUSTOM_VNIC_TYPE_NORMAL"


class Inventory(NamedTuple):
    usable: int
    """The total less what is reserved, times the allocation ratio."""
    max_unit: int
    step: Step


@dataclass(frozen=True)
class Provider:
    root: str
    generation: int
    inventories: Mapping[str, Inventory]
    traits: frozenset[str]
    allocations: Mapping[str, Mapping[str, int]]
    """By consumer."""

    @cached_property
    def used(self) -> Counter[str]:
        used: Counter[str] = Counter()
        for amounts in self.allocations.values():
            used.update(amounts)
        return used

    def free(self, resource_class: str, without: Collection[str] = ()) -> int:
        """What would be left if the consumers in `without` were gone."""
        others = (held for consumer, held in self.allocations.items() if consumer not in without)
        used = sum(held.get(resource_class, 0) for held in others)
        return max(self.inventories[resource_class].usable - used, 0)


@dataclass(frozen=True)
class Tree:
    root: str
    providers: tuple[Provider, ...]

    @cached_property
    def capacity(self) -> Counter[str]:
        capacity: Counter[str] = Counter()
        for provider in self.providers:
            capacity.update({name: found.usable for name, found in provider.inventories.items()})
        return capacity

    @property
    def largest(self) -> dict[str, int]:
        """The most that one allocation can have of each class."""
        largest: dict[str, int] = {}
        for provider in self.providers:
            for name, found in provider.inventories.items():
                largest[name] = max(largest.get(name, 0), min(found.max_unit, found.usable))
        return largest

    @property
    def traits(self) -> frozenset[str]:
        return frozenset().union(*(provider.traits for provider in self.providers))

    @cached_property
    def consumers(self) -> dict[str, Counter[str]]:
        consumers: dict[str, Counter[str]] = {}
        for provider in self.providers:
            for consumer, amounts in provider.allocations.items():
                consumers.setdefault(consumer, Counter()).update(amounts)
        return consumers

    @property
    def used(self) -> Counter[str]:
        return sum((provider.used for provider in self.providers), Counter[str]())

    def device_pools(self, without: Collection[str]) -> dict[str, tuple[int, ...]]:
        """For each class of device that several providers have, what is free in each of them."""
        holders = {
            name: [provider for provider in self.providers if name in provider.inventories]
            for name in self.capacity
            if is_expressible(name) and name not in _BANDWIDTH_CLASSES
        }
        return {
            name: tuple(provider.free(name, without) for provider in providers)
            for name, providers in holders.items()
            if len(providers) > 1
        }

    def bandwidth(self, without: Collection[str]) -> int | None:
        """Bits a second that the host's port has not promised away, in its busier direction.

        Port chains run through tunnels, so the provider for tunnels counts if there is one.
        Otherwise it is the best of the bridges, since one network's traffic uses only one.
        """
        ports = [p for p in self.providers if p.inventories.keys() & _BANDWIDTH_CLASSES]
        bridges = [p for p in ports if _TUNNELS in p.traits] or list(filter(_is_bridge, ports))
        free = [
            min(p.free(name, without) for name in _BANDWIDTH_CLASSES if name in p.inventories)
            for p in bridges
        ]
        return max(free) * 1000 if free else None


def _is_bridge(provider: Provider) -> bool:
    """SR-IOV cards report bandwidth too, but take only ports of their own types."""
    types = {trait for trait in provider.traits if trait.startswith("CUSTOM_VNIC_TYPE_")}
    return not types or _VIRTUAL_PORTS in types
