"""For each segment of a chain and each rack, the cheapest host that has room for the segment.

All segments are scored on all hosts in a few array operations, at a cost in proportion to
segments × hosts × resources. On a large cluster only a few promising racks are looked at.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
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
        bounds = [0, *np.bincount(ledger.rack_of[hosts]).cumsum().tolist()]
        self.racks = [(first, end) for first, end in pairwise(bounds) if first < end]
        """The range of positions of each rack."""
        self.rows: list[range] = []
        """For each item, the rows of the segments that start with it, shortest first."""
        self._costs = self._score(hosts)
        self._listed: dict[int, list[float]] = {}
        self._for_pieces: dict[tuple[int, int], tuple[list[int], list[float]]] = {}
        firsts = [first for first, _ in self.racks]
        least = np.minimum.reduceat(self._costs, firsts, axis=1) if firsts else self._costs
        self.least: list[list[float]] = least.T.tolist()
        """By rack and row, the cost on the cheapest host. Infinite if none has room."""

    def cheapest(self, row: int, rack: int, taken: Sequence[int]) -> tuple[float, int]:
        """The cost and position of the cheapest host for a segment, among those not taken."""
        if row not in self._listed:
            self._listed[row] = self._costs[row].tolist()
        costs = self._listed[row]
        first, end = self.racks[rack]
        position = costs.index(self.least[rack][row], first, end)
        if position not in taken:
            return costs[position], position
        others = [(costs[p], p) for p in range(first, end) if p not in taken]
        return min(others, default=(math.inf, position))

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
        """By segment and host. What a segment takes is a difference of running totals."""
        ledger = self._problem.request.ledger
        fragmentation = self._problem.fragmentation
        starts, ends = map(np.array, self._segments(), (np.intp, np.intp))
        needs = [ledger.with_slot(item.stage.size) for item in self._items]
        measured = fragmentation.resources
        resources = [*measured, *sorted({r for need in needs for r in need}.difference(measured))]
        free = np.array([ledger.free(resource)[hosts] for resource in resources]).clip(0, LARGEST)
        taken = self._takes(needs, resources).cumsum(axis=1)
        left = free[:, None, :] - (taken[:, ends] - taken[:, starts])

        fits = left.min(axis=0) >= 0
        costs = fragmentation.of_each_cpu(left[0])
        for i, item in enumerate(self._items):
            if item.costs is not None:
                costs[(starts <= i) & (i < ends)] += item.costs[hosts]
        if fragmentation.counts_slots:
            costs += fragmentation.worth_of_slots(free[: len(measured)])
            costs[fits] -= fragmentation.worth_of_slots(left[: len(measured), fits])
        return np.where(fits, costs, np.inf)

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
    hosts = np.flatnonzero(usable)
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
    ample = int(np.searchsorted(room[ranked], 0.5 * needed * min(needed, ledger.largest_cpu)))
    apart = sum(any(group.domain == "rack" for group in item.groups) for item in items)
    chosen = np.zeros(ledger.rack_count, bool)
    chosen[ranked[ample : ample + MAX_RACKS // 2]] = True
    chosen[ranked[np.count_nonzero(chosen) - max(MAX_RACKS, apart) :]] = True
    return chosen


def _of_all_sizes(hosts: Hosts, free: Vector, most: int) -> Hosts:
    """The emptiest hosts for one half, and for the other an even choice from full to empty."""
    ranked = hosts[np.argsort(free[hosts], kind="stable")]
    half = most // 2
    spaced = np.linspace(0, len(ranked) - half - 1, half).astype(np.intp)
    return np.concatenate([ranked[spaced], ranked[-half:]])
