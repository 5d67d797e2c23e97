"""The free room that one chain could use, rack by rack and sorted by CPU, as plain lists.

The search over runs looks at a few hundred holes, for which lists are faster than arrays.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from chainfit.embedding.network import Mask
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, PODS, Resources

MAX_RACKS = 10
WASTE = {
    0: 0,
    0.04: 0.04,
    0.07: 0.12,
    0.12: 0.32,
    0.17: 0.45,
    0.25: 0.27,
    0.35: 0.14,
    0.5: 0.24,
    1: 0.7,
    2: 0.65,
    3.3: 0.3,
}
"""What it costs to leave a host with so much CPU free, in units of the usual function.

Next to nothing is fine. A sixth is a scrap that hardly anything will use. A third still takes a
piece of a split function. A hole for one function, or two, will cut some chain into short runs.
"""
STILL_USABLE = 0.35
LOOSE_FIT = 0.02
"""For each share of a host left free. On a roomy cluster only this remains."""
STRANDED = 0.5
"""The cost of each share by which the CPU left and another resource left are out of step."""
RIVALS = 8
"""Holes compared where more than CPU matters."""

_STEPS = 200
_WASTE: list[float] = np.interp(
    np.arange(int(max(WASTE) * _STEPS)) / _STEPS, list(WASTE), list(WASTE.values())
).tolist()


class Item(NamedTuple):
    """One instance, at its function's lowest count."""

    function: Function
    resources: Resources
    inbound: float


class Holes:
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
        usual = ledger.usual_cpu or self.cpu_before[-1] / len(items) or 1
        self._to_steps, self._usable_from = _STEPS / usual, STILL_USABLE * usual
        self._loose = LOOSE_FIT / max(ledger.largest_cpu, 1)
        # Fragments start to matter at half full, and fully so at four fifths.
        self._pressure = min(max(ledger.utilization() - 0.5, 0) / 0.3, 1)
        self._others = [
            (
                r,
                [0, *accumulate(need.get(r, 0) for need in needs)],
                ledger.free(r)[hosts].tolist(),
                ledger.capacity(r)[hosts].tolist(),
            )
            for r in others
        ]
        self._allowed = [mask[hosts].tolist() for mask in allowed]
        self._asleep = ledger.released[hosts].tolist() if request.hosts is not ledger.open else []
        self._capacity = ledger.capacity(CPU)[hosts].tolist() if others else []
        self.only_cpu = not (others or allowed or self._asleep)

    def waste(self, left: float) -> float:
        step = int(left * self._to_steps)
        return self._pressure * _WASTE[step if step < len(_WASTE) else -1] + self._loose * left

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
        waste = self.waste(cpu[hole] - need)
        if cpu[hole] - need < self._usable_from:
            roomier = bisect_left(cpu, need + self._usable_from, hole, last)
            while roomier in taken:
                roomier += 1
            if roomier < last and (other := self.waste(cpu[roomier] - need)) < waste:
                return roomier, other
        return hole, waste

    def _best_of_rivals(
        self, holes: range, start: int, end: int, taken: Sequence[int]
    ) -> tuple[int, float] | None:
        need, best, seen = self.cpu_before[end] - self.cpu_before[start], None, 0
        for hole in holes:
            if hole in taken or not self.copies(hole, start, end):
                continue
            left = self.cpu[hole] - need
            waste = self.waste(left) + (10 if self._asleep and self._asleep[hole] else 0)
            for resource, before, free, capacity in self._others:
                if resource != PODS and capacity[hole]:
                    other_left = (free[hole] - before[end] + before[start]) / capacity[hole]
                    waste += STRANDED * abs(other_left - left / max(self._capacity[hole], 1))
            if best is None or waste < best[1]:
                best = (hole, waste)
            seen += waste < 10
            if seen == RIVALS:
                break
        return best

    def copies(self, hole: int, start: int, end: int) -> float:
        """How many times over the hole holds what these items need besides CPU."""
        if self._allowed and not all(allowed[hole] for allowed in self._allowed[start:end]):
            return 0
        most = float("inf")
        for _, before, free, _ in self._others:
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
