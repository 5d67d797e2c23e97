"""Placement's resource classes in chainfit's names and units.

The planner splits and packs by `cpu`, so that stands for shared (VCPU) and dedicated (PCPU) CPUs
alike. In a cloud that has dedicated CPUs, hosts and instances also carry the two classes under
their own names. That keeps each instance to its kind, even on a host that has both.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from chainfit.model.quantity import CPU, DISK, MEMORY, NUMA, Resources

MIB = 2**20
GIB = 2**30

VCPU = "VCPU"
PCPU = "PCPU"
MEMORY_MB = "MEMORY_MB"
DISK_GB = "DISK_GB"
CPU_CLASSES = (VCPU, PCPU)
NUMA_NODES = f"{NUMA}nodes"

_STANDARD = {VCPU: (CPU, 1000), PCPU: (CPU, 1000), MEMORY_MB: (MEMORY, MIB), DISK_GB: (DISK, GIB)}
STANDARD_RESOURCES = (CPU, MEMORY, DISK)


class Step(NamedTuple):
    """What Placement lets one server take of a class: `least` or more, in steps of `size`."""

    least: int = 1
    size: int = 1


def from_placement(amounts: Mapping[str, int], cpu_classes: bool) -> dict[str, int]:
    """With `cpu_classes`, VCPU and PCPU are kept beside their sum, `cpu`."""
    converted: Counter[str] = Counter()
    for resource_class, amount in amounts.items():
        name, unit = _STANDARD.get(resource_class, (resource_class, 1))
        converted[name] += amount * unit
        if cpu_classes and resource_class in CPU_CLASSES:
            converted[resource_class] = amount
    return dict(converted)


def with_cpu_class(takes: Resources) -> dict[str, int]:
    """Stored sizes name no class for a server that has only shared CPUs."""
    return dict(takes) if PCPU in takes else {**takes, VCPU: takes.get(CPU, 0) // 1000}


def without_cpu_classes(resources: Resources) -> dict[str, int]:
    return {name: amount for name, amount in resources.items() if name not in CPU_CLASSES}


def plain_size(resources: Resources) -> dict[str, int]:
    """What a flavor must hold, without what follows from its extra specs and its image."""
    return {k: n for k, n in without_cpu_classes(resources).items() if not k.startswith(NUMA)}


def numa_demand(size: Resources) -> tuple[Resources, ...]:
    """Nova confines a guest to cells if it has pinned CPUs, huge pages or NUMA nodes."""
    pages = {k.removeprefix(NUMA): n for k, n in size.items() if k.startswith(NUMA)}
    if not (pages or size.get(PCPU)):
        return ()
    count = pages.pop(NUMA_NODES.removeprefix(NUMA), 1)
    share = {k: n // count for k, n in {MEMORY: size.get(MEMORY, 0), **pages}.items()}
    # An isolated emulator thread is the odd CPU, and goes with the first node.
    each, odd = divmod(size.get(PCPU, 0), count)
    return tuple({**share, CPU: (each + (node < odd)) * 1000} for node in range(count))


def is_expressible(resource: str) -> bool:
    """Whether a flavor can ask for what `perInstance` calls by this name."""
    if resource in _STANDARD:
        return False
    return resource in STANDARD_RESOURCES or bool(re.fullmatch(r"[A-Z0-9_]+", resource))
