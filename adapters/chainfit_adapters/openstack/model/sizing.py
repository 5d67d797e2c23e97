"""Choosing the flavor of a function's servers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from chainfit.model.chain import Function, Workload
from chainfit.model.openstack import OpenStackOptions
from chainfit.model.quantity import CPU, Resources
from chainfit_adapters.openstack.model.cloud import Cloud
from chainfit_adapters.openstack.model.flavors import Flavor, private_flavor
from chainfit_adapters.openstack.model.guest import Guest
from chainfit_adapters.openstack.model.resources import (
    MEMORY_MB,
    MIB,
    PCPU,
    STANDARD_RESOURCES,
    VCPU,
    Step,
    plain_size,
)


@dataclass(frozen=True)
class Sizing:
    workload: Workload
    options: OpenStackOptions
    default_flavors: Sequence[str]
    cloud: Cloud

    @property
    def flavor_names(self) -> Sequence[str]:
        """The existing flavors to choose from. Without any, the stack makes private ones."""
        return (self.options.flavor,) if self.options.flavor else self.default_flavors

    @cached_property
    def offered(self) -> list[Guest]:
        """A guest for each of those flavors that exists, or one for all private flavors."""
        if not self.flavor_names:
            flavor = Flavor(1, 1, 1, extra_specs=self._private_specs)
            return [self._guest(replace(flavor, vcpus=self._guest(flavor).least_vcpus))]
        flavors = self.cloud.flavors
        return [self._guest(flavors[name]) for name in self.flavor_names if name in flavors]

    @cached_property
    def usable(self) -> list[Guest]:
        """The offered guests to choose from. They all run on the same hosts, whatever their size.

        A list of flavors may hold special ones, which are used only if there are no others.
        """
        guests = [guest for guest in self.offered if not guest.fault]
        if self.options.dedicated_cpus:
            guests = [guest for guest in guests if guest.is_pinned]
        if not guests:
            return []
        plainest = min(
            map(self._demands, guests), key=lambda demands: (demands[0], len(demands[1]))
        )
        return [guest for guest in guests if self._demands(guest) == plainest]

    def smallest(self, asked: Resources) -> Guest | None:
        """None if no flavor is that large, or none that is has one of the `cpuSizes`."""
        if not self.usable:
            return None
        asked = plain_size(asked)
        guests = self.usable if self.flavor_names else [self._private(asked)]
        sizes = self.workload.cpu_sizes if isinstance(self.workload, Function) else ()
        fitting = [
            guest
            for guest in guests
            if all(guest.takes.get(name, 0) >= amount for name, amount in asked.items())
            and (not sizes or guest.takes.get(CPU) in sizes)
        ]
        return min(fitting, key=_size, default=None)

    def _guest(self, flavor: Flavor) -> Guest:
        return Guest(flavor, self._image_properties, bool(self.options.root_volume))

    @property
    def _image_properties(self) -> Mapping[str, str]:
        image = self.cloud.image(self.workload.image)
        return image.properties if image else {}

    @property
    def _private_specs(self) -> dict[str, str]:
        specs = {}
        if self.options.dedicated_cpus:
            specs["hw:cpu_policy"] = "dedicated"
        if "hw_mem_page_size" in self._image_properties:
            specs["hw:mem_page_size"] = "any"  # An image may choose only if its flavor lets it.
        return specs | self.options.extra_specs

    def _demands(self, guest: Guest) -> tuple[bool, dict[str, str]]:
        """What it asks of a host beyond the function's own selector."""
        selector = self.workload.host_selector
        traits = {
            trait: demand
            for trait, demand in guest.traits.items()
            if demand == "forbidden" or trait not in selector
        }
        return guest.is_pinned, traits

    def _private(self, asked: Resources) -> Guest:
        (model,) = self.usable
        cpu_class = PCPU if model.is_pinned else VCPU
        steps = dict(self.cloud.steps)
        nodes = 1 if model.has_uneven_nodes else model.numa_nodes or 1
        # Nova divides a guest evenly among its NUMA nodes, each in whole pages.
        for name, multiple in (
            (cpu_class, nodes),
            (MEMORY_MB, nodes * (model.page_size // MIB or 1)),
        ):
            step = steps.get(name, Step())
            steps[name] = Step(step.least, math.lcm(step.size, multiple))
        asked = {**asked, CPU: max(asked.get(CPU, 0), model.flavor.vcpus * 1000)}
        flavor = private_flavor(asked, model.flavor.extra_specs, steps, cpu_class, model.on_volume)
        return replace(model, flavor=flavor)


def _size(guest: Guest) -> tuple[int, ...]:
    """A flavor with devices that were not asked for comes after all without."""
    takes = plain_size(guest.takes)
    devices = len(takes.keys() - set(STANDARD_RESOURCES))
    return devices, *(takes.get(name, 0) for name in STANDARD_RESOURCES)
