"""Whether the instances on a host can each be given a NUMA cell, and a pool of each device."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import permutations

from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform
from chainfit.model.quantity import HUGE_PAGES, NUMA, Resources
from chainfit.model.substrate import Host
from chainfit.verifier.structure import Violation

_Needs = Sequence[Resources]
"""What one instance takes from each of as many different parts."""


class Cells:
    def __init__(self, hosts: Iterable[Host], platform: Platform) -> None:
        self._platform = platform
        self._divided = {host.name: host for host in hosts if host.numa_cells or host.device_pools}
        self.applies = bool(self._divided)
        self._cells_declared = any(host.numa_cells for host in self._divided.values())
        self._sizes: dict[str, dict[Hashable, Resources]] = {name: {} for name in self._divided}

    def enter(self, placement: Placement, instance: Instance) -> None:
        if instance.host in self._sizes and not instance.rented:
            self._sizes[instance.host][_identity(placement, instance)] = instance.resources

    def leave(self, placement: Placement, instance: Instance) -> None:
        self._sizes.get(instance.host, {}).pop(_identity(placement, instance), None)

    def check(
        self, placement: Placement, starting: Sequence[Instance], gone: Sequence[Instance]
    ) -> None:
        """`starting` are the chain's new copies, and `gone` the old ones that make room first."""
        for name in {instance.host for instance in starting}:
            new = [instance.resources for instance in starting if instance.host == name]
            host = self._divided.get(name)
            wants_pages = any(r.startswith(NUMA + HUGE_PAGES) for size in new for r in size)
            if wants_pages and self._cells_declared and not (host and host.numa_cells):
                raise Violation(f"{name} has no huge pages")
            if host:
                left = {_identity(placement, instance) for instance in gone}
                old = [size for who, size in self._sizes[name].items() if who not in left]
                self._check_host(host, new, old)

    def _check_host(self, host: Host, new: list[Resources], old: list[Resources]) -> None:
        for device, pools in host.device_pools.items():
            needs = [[{device: size[device]}] for size in new + old if size.get(device)]
            wanted = any(size.get(device) for size in new)
            if wanted and not _assignable(needs, [{device: amount} for amount in pools]):
                raise Violation(f"the pools of {device} on {host.name} cannot hold its instances")
        demand = self._platform.numa_demand
        if host.numa_cells and any(map(demand, new)):
            needs_of_cells = [[_with_total(node) for node in demand(size)] for size in new + old]
            sizes = {name for nodes in needs_of_cells for node in nodes for name in node}
            no_pages = {name: 0 for name in sizes if name.startswith(HUGE_PAGES)}
            cells = [no_pages | _with_total(cell) for cell in host.numa_cells]
            if not _assignable(needs_of_cells, cells):
                raise Violation(f"the NUMA cells of {host.name} cannot hold its instances")


def _identity(placement: Placement, instance: Instance) -> Hashable:
    return placement.key.namespace if instance.shared else placement.key, instance.name


def _with_total(amounts: Resources) -> dict[str, int]:
    """Pages of one size also count as pages of any size."""
    pages = sum(amount for name, amount in amounts.items() if name.startswith(HUGE_PAGES))
    return {**amounts, HUGE_PAGES: pages}


def _assignable(instances: Sequence[_Needs], parts: Sequence[Mapping[str, int]]) -> bool:
    """Tries every assignment, largest instance first. A part limits only what it lists."""
    ordered = sorted(
        filter(None, instances), key=lambda needs: sorted(needs[0].items()), reverse=True
    )
    dead_ends = set()

    def assign(position: int, free: list[dict[str, int]]) -> bool:
        if position == len(ordered):
            return True
        state = position, tuple(sorted(tuple(sorted(part.items())) for part in free))
        if state in dead_ends:
            return False
        dead_ends.add(state)
        needs = ordered[position]
        for chosen in permutations(range(len(free)), len(needs)):
            after = list(free)
            for i, need in zip(chosen, needs, strict=True):
                after[i] = {name: left - need.get(name, 0) for name, left in free[i].items()}
            holds = all(left >= 0 for i in chosen for left in after[i].values())
            if holds and assign(position + 1, after):
                return True
        return False

    return assign(0, [dict(part) for part in parts])
