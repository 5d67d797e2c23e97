"""The cell rule: where a host is divided, an instance draws on one part of it.

The parts are NUMA cells, with their CPUs, memory and huge pages, or the separate pools of one
device. The platform picks the part and does not let chainfit choose. So the rule asks only that
all of chainfit's instances on a host can be assigned to its parts, which is vector bin packing.
Unlike a guess at the platform's choice, that does not depend on the order in which they came. If
the platform then finds no cell, its refusal is remembered and another host is tried.

The packing is a depth-first search, largest instance first, that skips the states it has seen. It
is exponential at worst, but hosts have few cells and answers are cached. A search that runs out of
steps counts as "does not fit".
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from operator import sub

import numpy as np

from chainfit.cluster.cells import Occupancy, Size, frozen
from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.model.chain import MAX_INSTANCES
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, HUGE_PAGES, NUMA, Resources, is_huge_pages, show_amount

_MOST_STEPS = 2000
_UNLIMITED = 2**62
_CACHED_PACKINGS = 2**14

_Amounts = tuple[int, ...]
_Parts = tuple[_Amounts, ...]
_Item = tuple[_Amounts, ...]
"""What one instance needs from each of as many different parts."""


def fit(ledger: Ledger, host: int, added: Iterable[Resources], gone: Iterable[Resources]) -> bool:
    """Whether the `added` instances fit beside those on the host, once the `gone` have left."""
    occupancy = ledger.cells.of(host)
    for size in gone:
        occupancy = occupancy.without_instance(size)
    return _fits(ledger.platform, occupancy, list(map(frozen, added)))


def allowing_size(ledger: Ledger, size: Resources) -> Mask:
    """The hosts that could hold one instance of this size if they ran nothing else."""
    allowed = _room(ledger, ledger.cells.when_empty, size, np.ones(len(ledger.hosts))) > 0
    # Once a topology declares cells, a host without any has no huge pages to give.
    if ledger.cells.numa_hosts.any() and any(r.startswith(NUMA + HUGE_PAGES) for r in size):
        allowed &= ledger.cells.numa_hosts
    return allowed


def room_within(ledger: Ledger, size: Resources, room: Vector) -> Vector:
    """How many of the instances that fit each host as a whole also fit its cells."""
    return _room(ledger, ledger.cells.numbers, size, room)


def why_no_cell(ledger: Ledger, size: Resources, among: Mask) -> str:
    """For an instance that these hosts would have room for, were they not divided."""
    hosts = [ledger.hosts[host] for host in np.flatnonzero(among)]
    for resource, amount in size.items():
        pools = [n for host in hosts for n in host.device_pools.get(resource, ())]
        if pools and amount > max(pools):
            return f"its {amount} {resource} must come from one pool, and the best has {max(pools)}"
    cells = [cell for host in hosts for cell in host.numa_cells]
    nodes = ledger.platform.numa_demand(size)
    for resource, amount in nodes[0].items() if nodes else ():
        most = max((_supply(cell, resource) for cell in cells), default=0)
        if amount > most and (cells or is_huge_pages(resource)):
            name = "CPU" if resource == CPU else resource
            return (
                f"it needs {show_amount(resource, amount)} {name} in one NUMA cell, "
                f"and no cell has more than {show_amount(resource, most)}"
            )
    return f"the room that is free lies in different {'NUMA cells' if cells else 'device pools'}"


def _room(ledger: Ledger, numbers: np.ndarray, size: Resources, room: Vector) -> Vector:
    room = room.copy()
    key = frozen(size)
    asked = (numbers > 0) & (room > 0)
    for number in np.unique(numbers[asked]):
        alike = asked & (numbers == number)
        most = int(min(room[alike].max(), MAX_INSTANCES))
        held = _most_held(ledger.platform, ledger.cells.known[number], key, most)
        if held < most:
            room[alike] = room[alike].clip(max=held)
    return room


def _most_held(platform: Platform, occupancy: Occupancy, size: Size, most: int) -> int:
    """How many more instances of this size fit, up to `most`. It is found by bisection."""
    low = 0
    high = most + 1
    count = most
    while high - low > 1:
        if _fits(platform, occupancy, [size] * count):
            low = count
        else:
            high = count
        count = (low + high) // 2
    return low


def _fits(platform: Platform, occupancy: Occupancy, added: Sequence[Size]) -> bool:
    """Parts that the new instances do not draw on are not their concern, even if overfull."""
    sizes = [dict(size) for size in (*added, *occupancy.instances)]
    for resource, pools in occupancy.device_pools:
        if any(size.get(resource) for size in sizes[: len(added)]):
            items = [((size[resource],),) for size in sizes if size.get(resource)]
            if not _can_pack(tuple((amount,) for amount in pools), tuple(sorted(items))):
                return False
    demands = [platform.numa_demand(size) for size in sizes] if occupancy.numa_cells else []
    if not any(demands[: len(added)]):
        return True
    cells = [dict(cell) for cell in occupancy.numa_cells]
    wanted = {resource for nodes in demands for node in nodes for resource in node}
    limited = sorted(r for r in wanted if any(_supply(cell, r) < _UNLIMITED for cell in cells))
    parts = tuple(tuple(_supply(cell, r) for r in limited) for cell in cells)
    guests = [
        tuple(tuple(_amount(node, r) for r in limited) for node in nodes) for nodes in demands
    ]
    return _can_pack(parts, tuple(sorted(filter(None, guests))))


def _amount(resources: Resources, resource: str) -> int:
    if resource == HUGE_PAGES:
        return sum(amount for name, amount in resources.items() if is_huge_pages(name))
    return resources.get(resource, 0)


def _supply(cell: Resources, resource: str) -> int:
    """A cell has only the huge pages that it lists, and enough of anything else that it omits."""
    return _amount(cell, resource) if resource in cell or is_huge_pages(resource) else _UNLIMITED


@lru_cache(maxsize=_CACHED_PACKINGS)
def _can_pack(parts: _Parts, items: tuple[_Item, ...]) -> bool:
    """`items` are in rising order, and are packed from the last."""
    needed = map(sum, zip(*(node for item in items for node in item), strict=True))
    if any(
        n > sum(supplies) for n, supplies in zip(needed, zip(*parts, strict=True), strict=False)
    ):
        return False
    stack = [(len(items), parts)]
    seen = set(stack)
    while stack and len(seen) < _MOST_STEPS:
        left, free = stack.pop()
        if not left:
            return True
        # The tightest fit is pushed last, and so is tried first.
        for after in sorted(_ways(free, items[left - 1]), reverse=True):
            state = left - 1, after
            if state not in seen:
                seen.add(state)
                stack.append(state)
    return False


def _ways(free: _Parts, item: _Item) -> set[_Parts]:
    """What can be left after the item is packed. Parts are sorted, as their order is no matter."""
    ways: set[tuple[_Parts, _Parts]] = {((), free)}
    for node in item:
        ways = {
            (tuple(sorted((*used, rest))), unused[:i] + unused[i + 1 :])
            for used, unused in ways
            for i, part in enumerate(unused)
            if min(rest := tuple(map(sub, part, node)), default=0) >= 0
        }
    return {tuple(sorted(used + unused)) for used, unused in ways}
