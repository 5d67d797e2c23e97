"""Flavors, and the private ones that stacks make to measure."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from chainfit.model.quantity import CPU, DISK, MEMORY, Resources
from chainfit_adapters.openstack.model.resources import (
    DISK_GB,
    GIB,
    MEMORY_MB,
    MIB,
    STANDARD_RESOURCES,
    Step,
)

DEFAULTS = {CPU: 1000, MEMORY: 512 * MIB, DISK: 10 * GIB}
"""The size of a private flavor where a function states none."""


@dataclass(frozen=True)
class Flavor:
    vcpus: int
    ram: int
    """In MiB."""
    root: int
    """In GiB, as is `other_disks`."""
    other_disks: int = 0
    extra_specs: Mapping[str, str] = field(default_factory=dict)
    name: str = ""
    """Empty for one that a stack makes."""


def private_flavor(
    asked: Resources,
    extra_specs: Mapping[str, str],
    steps: Mapping[str, Step],
    cpu_class: str,
    on_volume: bool,
) -> Flavor:
    """The smallest flavor that holds what is asked. `steps` are by resource class."""
    amounts = DEFAULTS | {name: amount for name, amount in asked.items() if amount}

    def rounded(resource: str, resource_class: str, unit: int = 1) -> int:
        step = steps.get(resource_class, Step())
        units = max(-(-amounts[resource] // unit), step.least)
        return -(-units // step.size) * step.size

    vcpus = rounded(CPU, cpu_class, 1000)
    ram = rounded(MEMORY, MEMORY_MB, MIB)
    disk = rounded(DISK, DISK_GB, GIB)
    devices = [name for name in amounts if name not in STANDARD_RESOURCES]
    specs = {**extra_specs, **{f"resources:{name}": str(rounded(name, name)) for name in devices}}
    if on_volume:  # Disk that is asked for beside the volume is local, and ephemeral.
        return Flavor(vcpus, ram, 0, disk if asked.get(DISK) else 0, specs)
    return Flavor(vcpus, ram, disk, 0, specs)
