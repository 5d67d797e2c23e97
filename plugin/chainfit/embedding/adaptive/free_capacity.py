"""The free room that one chain could use, rack by rack and sorted by CPU, as plain lists.

The search over runs looks at a few hundred holes, for which lists are faster than arrays.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.embedding.adaptive.waste import Waste
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, Resources

MAX_RACKS = 10
WAKING = 100.0
RIVALS = 20
"""FreeCapacity compared where more than CPU matters."""


class Item(NamedTuple):
    """One instance, at its function's lowest count."""

    function: Function
    resources: Resources
    inbound: float


class FreeCapacity:
    def __init__(
        self, request: Request, items: Sequence[Item], usable: Mask, smallest: int
    ) -> None:
        ledger, free = request.ledger, request.ledger.free(CPU)
        self.cpu_before = [0, *accumulate(item.resources[CPU] for item in items)]
        needs = [ledger.with_slot(item.resources) for item in items]
        others = sorted({resource for need in needs for resource in need if need[resource]} - {CPU})
        usable = usable & (free >= smallest)
        for resource in others:
            usable &= ledger.free(resource) >= min(need.get(resource, 0) for need in needs)
        allowed = _allowed(request, items)
        if allowed:
            usable &= np.any(allowed, axis=0)
        hosts = np.flatnonzero(usable)
        if ledger.rack_count > MAX_RACKS:
            hosts = hosts[
                _promising_racks(request, hosts, self.cpu_before[-1], allowed)[
                    ledger.rack_of[hosts]
                ]
            ]
        hosts = hosts[np.lexsort((free[hosts], ledger.rack_of[hosts]))]
        ends = np.bincount(ledger.rack_of[hosts]).cumsum().tolist()
        self.racks = [(a, b) for a, b in zip([0, *ends], ends, strict=False) if a < b]
        """Each rack's range in the lists."""
        self.hosts: list[int] = hosts.tolist()
        self.cpu: list[float] = free[hosts].tolist()
        self.waste = Waste(ledger, needs)
        self._others = {
            r: ([0, *accumulate(need.get(r, 0) for need in needs)], ledger.free(r)[hosts].tolist())
            for r in others
        }
        """For each further resource: what the items before each one need, and what is free."""
        self._allowed = [mask[hosts].tolist() for mask in allowed]
        self._asleep = ledger.released[hosts].tolist() if request.hosts is not ledger.open else []
        self.only_cpu = not (others or allowed or self._asleep)

    def best_for_run(
        self, rack: tuple[int, int], start: int, end: int, taken: Sequence[int]
    ) -> tuple[int, float] | None:
        """The hole for these items, and its waste: the tightest, or one that stays usable."""
        cpu, last, need = self.cpu, rack[1], self.cpu_before[end] - self.cpu_before[start]
        hole = bisect_left(cpu, need, rack[0], last)
        if not self.only_cpu:
            return self._best_of_rivals(range(hole, last), start, end, taken)
        while hole in taken:
            hole += 1
        if hole >= last:
            return None
        waste = self.waste.of_cpu(cpu[hole] - need)
        if cpu[hole] - need < self.waste.usable_from:
            roomier = bisect_left(cpu, need + self.waste.usable_from, hole, last)
            while roomier in taken:
                roomier += 1
            if roomier < last and (other := self.waste.of_cpu(cpu[roomier] - need)) < waste:
                return roomier, other
        return hole, waste

    def _best_of_rivals(
        self, holes: range, start: int, end: int, taken: Sequence[int]
    ) -> tuple[int, float] | None:
        need, best, seen = self.cpu_before[end] - self.cpu_before[start], None, 0
        for hole in holes:
            if hole in taken or not self.copies(hole, start, end):
                continue
            waste = self._waste_of_all(hole, self.cpu[hole] - need, start, end)
            if self._asleep and self._asleep[hole]:
                waste += WAKING
            else:
                seen += 1
            if best is None or waste < best[1]:
                best = (hole, waste)
            if seen == RIVALS:
                break
        return best

    def _waste_of_all(self, hole: int, cpu_left: float, start: int, end: int) -> float:
        if not self.waste.scarce:
            return self.waste.of_cpu(cpu_left)
        others = map(self._others.__getitem__, self.waste.scarce)
        return self.waste.of_all(
            [cpu_left, *(free[hole] - b[end] + b[start] for b, free in others)]
        )

    def copies(self, hole: int, start: int, end: int) -> float:
        """How many times over the hole holds what these items need besides CPU."""
        if self._allowed and not all(allowed[hole] for allowed in self._allowed[start:end]):
            return 0
        most = float("inf")
        for before, free in self._others.values():
            if (need := before[end] - before[start]) and free[hole] < most * need:
                most = max(free[hole] // need, 0)
        return most


def _allowed(request: Request, items: Sequence[Item]) -> list[Mask]:
    """For each item the hosts that may take it, or nothing where any may."""
    ledger = request.ledger
    if ledger.uniform and not any(item.function.host_selector for item in items):
        return []
    return [request.hosts_for(i.function) & ledger.within_largest(i.resources) for i in items]


def _promising_racks(request: Request, hosts: np.ndarray, needed: int, allowed: list[Mask]) -> Mask:
    """The fullest racks that should hold the whole chain, and the emptiest of all."""
    ledger = request.ledger
    racks, free = ledger.rack_of[hosts], ledger.free(CPU)[hosts]
    room = np.bincount(racks, free * free, ledger.rack_count)  # one large hole beats many small
    ranked = np.argsort(room, kind="stable")
    ample = int(np.searchsorted(room[ranked], 0.5 * needed * min(needed, ledger.largest_cpu)))
    chosen = np.zeros(ledger.rack_count, bool)
    chosen[ranked[ample : ample + MAX_RACKS // 2]] = True
    chosen[ranked[np.count_nonzero(chosen) - MAX_RACKS :]] = True
    for mask in allowed:
        chosen[np.bincount(racks, free * mask[hosts], ledger.rack_count).argmax()] = True
    return chosen
