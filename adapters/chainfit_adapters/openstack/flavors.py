"""Flavors, and what a server of one takes from its host."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from chainfit.model.quantity import CPU, DISK, MEMORY, Resources

MIB, GIB = 2**20, 2**30
DEFAULTS = {CPU: 1000, MEMORY: 512 * MIB, DISK: 10 * GIB}
"""Of a private flavor, where a function asks for none."""

_STANDARD = {"VCPU": (CPU, 1000), "MEMORY_MB": (MEMORY, MIB), "DISK_GB": (DISK, GIB)}
_UNITS = dict(_STANDARD.values())


def from_placement(amounts: Mapping[str, int]) -> dict[str, int]:
    """Amounts by resource class, in chainfit's names and units."""
    converted = {}
    for resource_class, amount in amounts.items():
        name, unit = _STANDARD.get(resource_class, (resource_class, 1))
        converted[name] = amount * unit
    return converted


def is_expressible(resource: str) -> bool:
    if resource in _STANDARD or resource == "PCPU":
        return False
    return resource in _UNITS or bool(re.fullmatch(r"[A-Z0-9_]+", resource))


class Step(NamedTuple):
    """What Placement lets one server take of a resource: `least` or more, in steps of `size`."""

    least: int = 1
    size: int = 1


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

    def takes(self, root_on_volume: bool) -> dict[str, int]:
        disk = self.other_disks + (0 if root_on_volume else self.root)
        amounts = {"VCPU": self.vcpus, "MEMORY_MB": self.ram, "DISK_GB": disk}
        stated: dict[str, int] = {}
        for key, value in self.extra_specs.items():
            if (found := re.fullmatch(r"resources[\w-]*:(\w+)", key)) and value.isdecimal():
                stated[found[1]] = stated.get(found[1], 0) + int(value)
        return from_placement({name: n for name, n in (amounts | stated).items() if n})

    def obstacle(self, selector: Mapping[str, str]) -> str | None:
        """Why Placement might refuse it on a host that the planner takes to have room."""
        for key, value in self.extra_specs.items():
            if key.endswith(":PCPU") or (key == "hw:cpu_policy" and value != "shared"):
                return f"asks for dedicated CPUs ({key}), and chainfit counts only shared ones"
            trait = re.fullmatch(r"trait[\w-]*:(\w+)", key)
            if trait and value == "required" and selector.get(trait[1]) != "true":
                return f'requires a trait; add {trait[1]}: "true" to hostSelector'
        return None


def private_flavor(
    asked: Resources, extra_specs: Mapping[str, str], on_volume: bool, steps: Mapping[str, Step]
) -> Flavor:
    """The smallest flavor that holds what is asked."""
    amounts = DEFAULTS | {name: amount for name, amount in asked.items() if amount}
    units = {}
    for name, amount in amounts.items():
        unit, step = _UNITS.get(name, 1), steps.get(name, Step())
        size = math.lcm(unit, step.size)
        units[name] = -(-max(amount, step.least) // size) * size // unit
    devices = {f"resources:{name}": str(n) for name, n in units.items() if name not in _UNITS}
    specs = {**extra_specs, **devices}
    if on_volume:  # disk that is asked for beside the volume is local, and ephemeral
        return Flavor(units[CPU], units[MEMORY], 0, units[DISK] if asked.get(DISK) else 0, specs)
    return Flavor(units[CPU], units[MEMORY], units[DISK], 0, specs)


def smallest_fitting(flavors: list[Flavor], asked: Resources, on_volume: bool) -> Flavor | None:
    fitting = []
    for flavor in flavors:
        takes = flavor.takes(on_volume)
        if all(takes.get(name, 0) >= amount for name, amount in asked.items()):
            devices = len(takes.keys() - _UNITS.keys())
            fitting.append(((devices, *(takes.get(name, 0) for name in _UNITS)), flavor))
    return min(fitting, key=lambda entry: entry[0])[1] if fitting else None
