"""For each segment of a chain and each rack, the cheapest host that has room for the segment.

All segments are scored on all hosts in a few array operations, at a cost in proportion to
segments × hosts × resources. On a large cluster only a few promising racks are looked at.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chainfit.cluster.network import Mask, Vector
from chainfit.embedding.adaptive.problem import Problem, Stage
from chainfit.embedding.candidates import Candidate
from chainfit.model.quantity import CPU, LARGEST, Resources
from chainfit.rules import capacity
from chainfit.rules.spread import Group

MAX_RACKS = 10
MAX_HOSTS = 256
"""The racks and hosts that are compared. They bound the time on clusters of any size."""
_SEGMENTS_AT_ONCE = 256
"""Those that are scored in one step, which bounds the memory for a very long chain."""

Hosts = NDArray[np.intp]


class Item(NamedTuple):
    """One instance of a function at its lowest count."""

    stage: Stage
    groups: list[Group]
    costs: Vector | None
    """As `Problem.instance_costs` gives them."""
    joinable: dict[int, Candidate]
    """By host, a running shared instance that serves instead of a new one."""


class FreeCapacity:
    """Hosts are numbered here by their position: rack by rack, and in each by rising free CPU."""

    def __init__(self, problem: Problem, items: Sequence[Item], smallest: int) -> None:
        """Hosts with less free CPU than `smallest` are left out."""
        ledger = problem.request.ledger
        self._problem = problem
        self._items = items
        self._hosts = hosts = _shortlist(problem, items, smallest)
        self.hosts: list[int] = hosts.tolist()
        self.cpu: list[float] = ledger.free(CPU)[hosts].tolist()
        bounds = accumulate(np.bincount(ledger.rack_of[hosts]).tolist(), initial=0)
        self.racks = [(first, end) for first, end in pairwise(bounds) if first < end]
        """The range of positions of each rack."""
        self.rows: list[range] = []
        """For each item, the rows of the segments that start with it, shortest first."""
        self._costs = self._score(hosts)
        self._for_pieces: dict[tuple[int, int], tuple[list[int], list[float]]] = {}
        firsts = [first for first, _ in self.racks]
        least = np.minimum.reduceat(self._costs, firsts, axis=1) if firsts else self._costs
        self.least: list[list[float]] = least.tolist()
        """By row and rack, the cost on the cheapest host. Infinite if none has room."""

    def cheapest(self, row: int, rack: int, taken: Sequence[int]) -> tuple[float, int]:
        """The cost and position of the cheapest host for a segment, among those not taken."""
        first, end = self.racks[rack]
        least = self.least[row][rack]
        if least == math.inf:
            return least, first
        costs = self._costs[row, first:end].tolist()
        for position in taken:
            if first <= position < end:
                costs[position - first] = math.inf
        least = min(costs)
        return least, first + costs.index(least)

    def for_pieces(self, item: int, count: int, size: Resources) -> tuple[list[int], list[float]]:
        """By position, how many pieces of a split item a host can take, and what each costs."""
        if (item, count) not in self._for_pieces:
            problem = self._problem
            stage, groups, _, _ = self._items[item]
            room = capacity.room_for(problem.request.ledger, size, problem.connected)[self._hosts]
            room = np.minimum(room, 1 if groups else count)
            costs = problem.instance_costs(stage, count, size)
            if costs is None:
                costs = np.zeros(len(room))
            else:
                costs = costs[self._hosts]
                room[costs == np.inf] = 0
            self._for_pieces[item, count] = (room.astype(int).tolist(), costs.tolist())
        return self._for_pieces[item, count]

    def _segments(self) -> tuple[list[int], list[int]]:
        """The starts and ends of the segments that some host may have the CPU for."""
        items = self._items
        most = max(self.cpu, default=0)
        starts: list[int] = []
        ends: list[int] = []
        for start in range(len(items)):
            first_row = len(starts)
            cpu = 0
            apart: list[Group] = []
            for end, item in enumerate(items[start:], start + 1):
                cpu += 0 if item.joinable else item.stage.size[CPU]
                if cpu > most or (apart and any(group in apart for group in item.groups)):
                    break
                apart += item.groups
                starts.append(start)
                ends.append(end)
            self.rows.append(range(first_row, len(starts)))
        return starts, ends

    def _score(self, hosts: Hosts) -> Vector:
        """By segment and host."""
        ledger = self._problem.request.ledger
        needs = [ledger.with_slot(item.stage.size) for item in self._items]
        resources = list(dict.fromkeys(chain(self._problem.fragmentation.resources, *needs)))
        free = np.array([ledger.free(resource)[hosts] for resource in resources])
        free = np.minimum(np.maximum(free, 0.0), LARGEST)
        totals = self._takes(needs, resources).cumsum(axis=1)
        starts, ends = (np.array(indexes, np.intp) for indexes in self._segments())
        costs = np.empty((len(starts), len(hosts)))
        for first in range(0, len(costs), _SEGMENTS_AT_ONCE):
            rows = slice(first, first + _SEGMENTS_AT_ONCE)
            costs[rows] = self._score_segments(starts[rows], ends[rows], free, totals)
        return costs

    def _score_segments(
        self, starts: NDArray[np.intp], ends: NDArray[np.intp], free: Vector, totals: Vector
    ) -> Vector:
        """What a segment takes is the difference of the running `totals` at its ends."""
        fragmentation = self._problem.fragmentation
        left = free[:, None] - (totals.take(ends, axis=1) - totals.take(starts, axis=1))
        too_small = reduce(np.minimum, left) < 0
        costs = fragmentation.of_each_cpu(left[0])
        for i, item in enumerate(self._items):
            if item.costs is not None:
                costs[(starts <= i) & (i < ends)] += item.costs[self._hosts]
        if fragmentation.counts_slots:
            measured = len(fragmentation.resources)
            costs += fragmentation.worth_of_slots(free[:measured])
            costs[~too_small] -= fragmentation.worth_of_slots(left[:measured, ~too_small])
        costs[too_small] = np.inf
        return costs

    def _takes(self, needs: list[Resources], resources: list[str]) -> Vector:
        """By resource, item (after a leading zero) and host. One host stands for all if it can."""
        rows = [[0, *[need.get(resource, 0) for need in needs]] for resource in resources]
        takes = np.array(rows, float)[:, :, None]
        if any(item.joinable for item in self._items):
            takes = takes.repeat(len(self.hosts), axis=2)
            for position, host in enumerate(self.hosts):
                for i, item in enumerate(self._items, 1):
                    if join := item.joinable.get(host):
                        takes[:, i, position] = [join.takes.get(r, 0) for r in resources]
        return takes


def _shortlist(problem: Problem, items: Sequence[Item], smallest: int) -> Hosts:
    ledger = problem.request.ledger
    free = ledger.free(CPU)
    usable = problem.connected & (free >= smallest)
    for item in items:
        if item.joinable:
            joinable = list(item.joinable)
            usable[joinable] = problem.connected[joinable]
    (hosts,) = usable.nonzero()
    if ledger.rack_count > MAX_RACKS or len(hosts) > MAX_HOSTS:
        wanted = _best_for_each(problem, items, usable)
        if ledger.rack_count > MAX_RACKS:
            racks = _promising_racks(problem, items, hosts)
            racks[ledger.rack_of[wanted]] = True
            hosts = hosts[racks[ledger.rack_of[hosts]]]
        if len(hosts) > (most := MAX_HOSTS + len(items)):
            hosts = np.union1d(_of_all_sizes(hosts, free, most), wanted)
    return hosts[np.lexsort((free[hosts], ledger.rack_of[hosts]))]


def _best_for_each(problem: Problem, items: Sequence[Item], usable: Mask) -> Hosts:
    """For each item to which hosts differ in more than CPU, the emptiest of those it prefers."""
    ledger = problem.request.ledger
    best = []
    for item in items:
        if len(item.stage.size) > 1 or item.costs is not None:
            fits = capacity.hosts_with_room(ledger, item.stage.size, usable)
            fits[list(item.joinable)] = usable[list(item.joinable)]
            costs = np.where(fits, 0 if item.costs is None else item.costs, np.inf)
            if (least := costs.min()) < np.inf:
                best.append(np.where(costs == least, ledger.free(CPU), -np.inf).argmax())
    return np.array(best, np.intp)


def _promising_racks(problem: Problem, items: Sequence[Item], hosts: Hosts) -> Mask:
    """The fullest racks that should hold the whole chain, and the emptiest of all."""
    ledger = problem.request.ledger
    free = ledger.free(CPU)[hosts]
    # Free CPU is squared, because one large piece serves better than many small ones.
    room = np.bincount(ledger.rack_of[hosts], free * free, ledger.rack_count)
    ranked = np.argsort(room, kind="stable")
    needed = sum(item.stage.size[CPU] for item in items)
    ample = ranked[room[ranked] >= 0.5 * needed * min(needed, ledger.largest_cpu)]
    if (missing := problem.missing_headroom) is not None and not missing[ample].all():
        ample = ample[missing[ample] == 0]
    apart = sum(any(group.domain == "rack" for group in item.groups) for item in items)
    chosen = np.zeros(ledger.rack_count, bool)
    chosen[ample[: MAX_RACKS // 2]] = True
    chosen[ranked[np.count_nonzero(chosen) - max(MAX_RACKS, apart) :]] = True
    return chosen


def _of_all_sizes(hosts: Hosts, free: Vector, most: int) -> Hosts:
    """The emptiest hosts for one half, and for the other an even choice from full to empty."""
    ranked = hosts[np.argsort(free[hosts], kind="stable")]
    half = most // 2
    spaced = np.linspace(0, len(ranked) - half - 1, half).astype(np.intp)
    return np.concatenate([ranked[spaced], ranked[-half:]])
