"""What Nova makes of a flavor and an image together, and so what a server takes from its host."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from chainfit.model.quantity import CPU, HUGE_PAGES, NUMA, huge_pages
from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.resources import (
    DISK_GB,
    GIB,
    MEMORY_MB,
    MIB,
    NUMA_NODES,
    PCPU,
    VCPU,
    from_placement,
)

_HYPERTHREADING = "HW_CPU_HYPERTHREADING"
_THREAD_POLICIES = {"isolate": "forbidden", "require": "required"}
_SMALL_PAGE = 4096
_MOST_VCPUS = 256
_MOST_NODES = 128  # No host has so many cells, and a larger number would only cost time.


@dataclass(frozen=True)
class Guest:
    flavor: Flavor
    image: Mapping[str, str]
    """The image's properties."""
    on_volume: bool = False

    @cached_property
    def takes(self) -> dict[str, int]:
        """Its `cpu` is the guest's own, without the CPU of an isolated emulator thread."""
        allocation = self._allocation
        takes = from_placement(allocation, cpu_classes=PCPU in allocation)
        if PCPU in allocation:
            takes[CPU] = self.flavor.vcpus * 1000
        return takes | self.numa

    @property
    def is_pinned(self) -> bool:
        return PCPU in self._allocation

    @property
    def page_size(self) -> int:
        """Its memory must be a multiple of this many bytes. 0 unless it needs huge pages."""
        pages = self._pages()
        if pages == "large":
            return GIB  # It is a multiple of whichever size the host has.
        size = _bytes_in(pages) or 0
        return size if size > _SMALL_PAGE else 0

    @property
    def traits(self) -> dict[str, str]:
        """For each trait that it cares about, `required` or `forbidden`."""
        traits = {}
        if demand := _THREAD_POLICIES.get(self._setting("cpu_thread_policy")):
            traits[_HYPERTHREADING] = demand
        for key, value in self.image.items():
            if key.startswith("trait:") and value == "required":
                traits[key.removeprefix("trait:")] = value
        for key, value in self.flavor.extra_specs.items():
            # A numbered group forbids a trait on its own provider only, not on the host.
            found = re.fullmatch(r"trait([\w-]*):(\w+)", key)
            if found and (value == "required" or (value == "forbidden" and not found[1])):
                traits[found[2]] = value
        return traits

    @property
    def least_vcpus(self) -> int:
        """A guest that mixes CPUs needs all those of its mask, and a shared one beside them."""
        sizes = range(2, _MOST_VCPUS) if self._setting("cpu_policy") == "mixed" else ()
        return next((n for n in sizes if set() < self._dedicated_mask(n) < set(range(n))), 1)

    @property
    def numa_nodes(self) -> int:
        """The number of NUMA nodes that it states, or else 0."""
        stated = self._setting("numa_nodes")
        return min(int(stated), _MOST_NODES) if stated.isdecimal() else 0

    @property
    def numa(self) -> dict[str, int]:
        """What it needs that Placement does not count: NUMA nodes and huge pages."""
        needs = {NUMA_NODES: self.numa_nodes} if self.numa_nodes else {}
        if self.page_size:
            pages = HUGE_PAGES if self._pages() == "large" else huge_pages(self.page_size)
            needs[NUMA + pages] = self.flavor.ram * MIB
        return needs

    @property
    def fault(self) -> str | None:
        """Why Nova would refuse it on every host, or chainfit cannot count it."""
        specs = self.flavor.extra_specs
        own = specs.get("hw:cpu_policy")
        of_image = self.image.get("hw_cpu_policy")
        if own in ("shared", "mixed") and of_image in ("mixed", "dedicated") and own != of_image:
            return f"has hw:cpu_policy {own}, while its image asks for {of_image}"
        if (own or of_image) == "mixed" and not self.is_pinned:
            return "mixes shared and dedicated CPUs without hw:cpu_dedicated_mask"
        pages = specs.get("hw:mem_page_size")
        if "hw_mem_page_size" in self.image and pages not in ("any", "large"):
            return "must have hw:mem_page_size any or large, since its image asks for a page size"
        if self._pages() not in ("", "small", "any", "large") and not _bytes_in(self._pages()):
            return f"has the page size {self._pages()!r}; write it like 2MB, 1GB or large"
        return None

    @property
    def has_uneven_nodes(self) -> bool:
        """Whether it says which CPUs each NUMA node has. Otherwise Nova divides them evenly."""
        return bool(self._setting("numa_cpus.0"))

    def _setting(self, name: str) -> str:
        return self.flavor.extra_specs.get(f"hw:{name}") or self.image.get(f"hw_{name}") or ""

    def _dedicated_mask(self, vcpus: int) -> set[int]:
        mask = self.flavor.extra_specs.get("hw:cpu_dedicated_mask", "")
        return _cpus_in(f"0-{vcpus - 1},{mask}" if mask.strip().startswith("^") else mask)

    def _pages(self) -> str:
        return self.image.get("hw_mem_page_size") or self._setting("mem_page_size")

    def _stated(self) -> Counter[str]:
        stated: Counter[str] = Counter()
        for key, value in self.flavor.extra_specs.items():
            if (found := re.fullmatch(r"resources[\w-]*:(\w+)", key)) and value.isdecimal():
                stated[found[1]] += int(value)
        return stated

    @cached_property
    def _allocation(self) -> dict[str, int]:
        """By resource class."""
        flavor = self.flavor
        stated = self._stated()
        disk = flavor.other_disks + (0 if self.on_volume else flavor.root)
        cpus = {} if VCPU in stated or PCPU in stated else self._cpus_by_policy()
        amounts = {**cpus, MEMORY_MB: flavor.ram, DISK_GB: disk, **stated}
        return {name: amount for name, amount in amounts.items() if amount}

    def _cpus_by_policy(self) -> dict[str, int]:
        vcpus = self.flavor.vcpus
        by_policy = {"dedicated": vcpus, "mixed": len(self._dedicated_mask(vcpus))}
        pinned = by_policy.get(self._setting("cpu_policy"), 0)
        isolated = self.flavor.extra_specs.get("hw:emulator_threads_policy") == "isolate"
        return {VCPU: vcpus - pinned, PCPU: pinned + bool(pinned and isolated)}


def _bytes_in(page_size: str) -> int | None:
    """Nova reads a bare number as KiB, and KB, MB and GB as powers of two."""
    found = re.fullmatch(r"(\d{1,12})(?:([KMG])i?B)?", page_size)
    return int(found[1]) * {"M": MIB, "G": GIB}.get(found[2], 1024) if found else None


def _cpus_in(mask: str) -> set[int]:
    """Reads a list such as `0-3,^2`."""
    included: set[int] = set()
    excluded: set[int] = set()
    for negated, first, last in re.findall(r"(\^?)(\d{1,4})(?:-(\d{1,4}))?", mask):
        (excluded if negated else included).update(range(int(first), int(last or first) + 1))
    return included - excluded
