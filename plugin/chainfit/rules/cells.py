"""The cell rule: where a host is divided, an instance draws on one part of it.

The parts are NUMA cells, with their CPUs, memory and huge pages, or the separate pools of one
device. The platform picks the part and does not let chainfit choose. So the rule asks only that
all of chainfit's instances on a host can be assigned to its parts, which is vector bin packing.
Unlike a guess at the platform's choice, that does not depend on the order in which they came. If
the platform then finds no cell, its refusal is remembered and another host is tried.

It is solved by dynamic programming: instance by instance, largest first, it lists everything that
can be left free in the parts. Hosts have few parts, so the list is short, and it is cached. How
many more of some size fit is then a division. A list that grows too long is thinned out, which can
only lose a way to fit, so a host costs O(instances * _MOST_STATES * parts) at most.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from operator import sub
from typing import NamedTuple

import numpy as np

from chainfit.cluster.cells import Division, Nodes
from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.model.chain import MAX_INSTANCES
from chainfit.model.quantity import CPU, HUGE_PAGES, NUMA, Resources, is_huge_pages, show_amount

_MOST_STATES = 128
_UNLIMITED = 2**60
_CACHED = 2**13

_Amounts = tuple[int, ...]
_Parts = tuple[_Amounts, ...]
"""What is free in each part, or what one instance needs from each of as many different parts."""


def fit(ledger: Ledger, host: int, added: Iterable[Resources], gone: Iterable[Resources]) -> bool:
    """Whether the `added` instances fit beside those on the host, once the `gone` have left."""
    added = list(added)
    gone = list(filter(None, gone))
    if not ledger.cells.numa_hosts[host] and any(_needs_cells(ledger, size) for size in added):
        return False
    for division in ledger.cells.of(host):
        wanted = [nodes for size in added if (nodes := division.demand(size, ledger.platform))]
        for size in gone:
            division = division.without_instance(division.demand(size, ledger.platform))
        if wanted and not _packings(reduce(Division.with_instance, wanted, division)).states:
            return False
    return True


def allowing_size(ledger: Ledger, size: Resources) -> Mask:
    """The hosts that could hold one instance of this size if they ran nothing else."""
    allowed = _room(ledger, ledger.cells.when_empty, size, np.ones(len(ledger.hosts))) > 0
    return allowed & ledger.cells.numa_hosts if _needs_cells(ledger, size) else allowed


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


def _needs_cells(ledger: Ledger, size: Resources) -> bool:
    """Once a topology declares cells, a host without any has no huge pages to give."""
    needs_pages = any(resource.startswith(NUMA + HUGE_PAGES) for resource in size)
    return needs_pages and bool(ledger.cells.numa_hosts.any())


def _room(ledger: Ledger, numbers: np.ndarray, size: Resources, room: Vector) -> Vector:
    """`numbers` say how each host is divided and filled."""
    known = ledger.cells.known
    demands: dict[str, Nodes] = {}
    held = np.full(len(known), np.inf)
    for number in np.unique(numbers[room > 0]).tolist():
        for division in known[number]:
            if division.device not in demands:
                demands[division.device] = division.demand(size, ledger.platform)
            if nodes := demands[division.device]:
                held[number] = min(held[number], _room_in(division, nodes))
    within_cells: Vector = np.minimum(room, held[numbers])
    return within_cells


class _Packings(NamedTuple):
    """What the instances of one division can leave free in its parts."""

    resources: tuple[str, ...]
    states: tuple[_Parts, ...]
    """Empty if the instances cannot be assigned at all."""

    def after(self, nodes: Sequence[Resources]) -> "_Packings":
        """With one more instance, which needs each of `nodes` from another part."""
        states = set() if self._lacks_pages(nodes) else self._ways(self._needs(nodes))
        step = math.ceil(len(states) / _MOST_STATES) or 1
        return self._replace(states=tuple(sorted(states)[::step]))

    def room_for(self, nodes: Sequence[Resources]) -> float:
        if self._lacks_pages(nodes) or not self.states:
            return 0
        if len(nodes) > 1:
            count = 0
            packings = self
            while count < MAX_INSTANCES and (packings := packings.after(nodes)).states:
                count += 1
            return count
        needs = [(i, amount) for i, amount in enumerate(self._needs(nodes)[0]) if amount]
        if not needs:
            return math.inf
        return max(
            sum(min([part[i] // amount for i, amount in needs]) for part in state)
            for state in self.states
        )

    def _needs(self, nodes: Sequence[Resources]) -> _Parts:
        return tuple(tuple(_amount(node, r) for r in self.resources) for node in nodes)

    def _lacks_pages(self, nodes: Sequence[Resources]) -> bool:
        return any(n and is_huge_pages(r) and r not in self.resources for r, n in nodes[0].items())

    def _ways(self, needs: _Parts) -> set[_Parts]:
        """Parts are kept sorted, since it does not matter which is which."""
        ways: set[tuple[_Parts, _Parts]] = {((), state) for state in self.states}
        for need in needs:
            ways = {
                (tuple(sorted((*used, rest))), unused[:i] + unused[i + 1 :])
                for used, unused in ways
                for i, part in enumerate(unused)
                if min(rest := tuple(map(sub, part, need))) >= 0
            }
        return {tuple(sorted(used + unused)) for used, unused in ways}


@lru_cache(maxsize=_CACHED)
def _room_in(division: Division, nodes: Nodes) -> float:
    return _packings(division).room_for(list(map(dict, nodes)))


@lru_cache(maxsize=_CACHED)
def _packings(division: Division) -> _Packings:
    parts = list(map(dict, division.parts))
    resources = tuple(sorted({HUGE_PAGES}.union(*parts)))
    empty = tuple(tuple(_supply(part, resource) for resource in resources) for part in parts)
    packings = _Packings(resources, (empty,))
    for nodes in reversed(division.instances):
        packings = packings.after(list(map(dict, nodes)))
    return packings


def _amount(resources: Resources, resource: str) -> int:
    if resource == HUGE_PAGES:
        return sum(amount for name, amount in resources.items() if is_huge_pages(name))
    return resources.get(resource, 0)


def _supply(cell: Resources, resource: str) -> int:
    """A cell has only the huge pages that it lists, and enough of anything else that it omits."""
    return _amount(cell, resource) if resource in cell or is_huge_pages(resource) else _UNLIMITED
