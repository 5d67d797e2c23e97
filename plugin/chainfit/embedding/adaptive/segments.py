"""Cuts a chain into segments of neighbouring functions, and gives each segment one host.

The algorithm is dynamic programming along the chain. For each prefix of the chain and each rack it
keeps the cheapest way to place that prefix and end in that rack. It suits racks because traffic
costs the same between any two hosts of one rack, and the same between any two racks. It takes
segments × racks steps. It can miss a placement, since it gives no host two segments.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from chainfit.embedding.adaptive.assignment import Assignment, completed
from chainfit.embedding.adaptive.free_capacity import FreeCapacity, Item
from chainfit.embedding.adaptive.problem import CROSSING, CUT, Problem, Stage
from chainfit.model.quantity import CPU, Resources
from chainfit.rules.spread import Group

# These costs are in crossings, and were fitted on the datacenter benchmark.
INSTANCE = 0.2
"""Each further instance of a split function."""
ROOMY_RACK = 0.025
"""Entering a rack, for each host's worth of CPU free in it. It keeps room together in few racks."""
MOST_ROOM = 20
"""Hosts' worth of free CPU beyond which racks count as equally roomy."""
COUNTS_COMPARED = 4
"""How many of the lowest counts that fit a rack are compared when a function is split."""
JOINING = 0.6
"""Saved by joining a shared instance: worth some cuts, but not a crossing."""
LICENCE = 1e4
"""Saved as well if a new instance would need a licence, since money outweighs traffic."""


class _Way(NamedTuple):
    """A placed prefix of the chain."""

    cost: float
    taken: tuple[int, ...]
    """The positions of the hosts that it uses."""
    positions: tuple[tuple[int, ...], ...]
    """For each item the position of its host, or of several hosts if it is split."""


_START = _Way(0, (), ())


class Segments:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._items = items = _items(problem)
        smallest = min(stage.cpu // stage.counts[-1] for stage in problem.stages)
        self._free = free = FreeCapacity(problem, items, smallest)
        largest = max(problem.request.ledger.largest_cpu, 1)
        self._entering = [
            ROOMY_RACK * min(sum(free.cpu[first:end]) / largest, MOST_ROOM)
            for first, end in free.racks
        ]
        self._rack_rivals = _rack_rivals(items)

    def search(self, split: bool) -> Assignment | None:
        """With `split`, a function that no host of a rack can hold may be divided among several.

        Whether the links have room is the caller's to check.
        """
        items = self._items
        ways: list[dict[int, _Way]] = [{} for _ in range(len(items) + 1)]
        for start in range(len(items)):
            if not start or ways[start]:
                self._extend(ways, start, split)
        if not ways[-1]:
            return None
        hosts: dict[str, list[int]] = {}
        joined = {}
        for item, positions in zip(items, min(ways[-1].values()).positions, strict=True):
            name = item.stage.function.name
            chosen = [self._free.hosts[position] for position in positions]
            hosts.setdefault(name, []).extend(chosen)
            if len(chosen) == 1 and chosen[0] in item.joinable:
                joined[name] = item.joinable[chosen[0]]
        return completed(self._problem, hosts, joined)

    def _extend(self, ways: list[dict[int, _Way]], start: int, split: bool) -> None:
        """Adds, in each rack, every segment that begins with the item `start`."""
        free = self._free
        stage = self._items[start].stage
        traffic = self._problem.weight(stage.inbound) if start else 0
        arrived = ways[start]
        cheapest = min(arrived.values(), default=_START)
        pieces = None
        for rack, entering in enumerate(self._entering):
            way = arrived.get(rack)
            cost = cheapest.cost + CROSSING * traffic + entering
            if self._rack_rivals:
                way, cost = self._way_without_rivals(arrived, start, rack, traffic)
                if way is None:
                    continue
            elif way and way.cost <= cost:
                cost = way.cost
            else:
                way = cheapest
            cost += CUT * traffic
            least = free.least[rack]
            fits_whole = False
            for end, row in enumerate(free.rows[start], start + 1):
                if least[row] == math.inf:
                    break
                rival = ways[end].get(rack)
                if rival and (fits_whole or not split) and rival.cost <= cost + least[row]:
                    continue
                own, position = free.cheapest(row, rack, way.taken)
                if own == math.inf or (self._rack_rivals and self._meets_rival(way, end - 1, rack)):
                    break
                fits_whole = True
                if rival is None or cost + own < rival.cost:
                    positions = way.positions + ((position,),) * (end - start)
                    ways[end][rack] = _Way(cost + own, (*way.taken, position), positions)
            if split and not fits_whole:
                pieces = self._pieces(stage) if pieces is None else pieces
                own, chosen = self._cheapest_split(start, rack, pieces, way.taken)
                rival = ways[start + 1].get(rack)
                if chosen and (rival is None or cost + own < rival.cost):
                    positions = (*way.positions, chosen)
                    ways[start + 1][rack] = _Way(cost + own, way.taken + chosen, positions)

    def _way_without_rivals(
        self, arrived: dict[int, _Way], start: int, rack: int, traffic: float
    ) -> tuple[_Way | None, float]:
        """The cheapest way into a rack that has put nothing there from which the item must part."""
        crossing = CROSSING * traffic + self._entering[rack]
        options = [
            (way.cost + (0 if last == rack else crossing), way)
            for last, way in (arrived or {-1: _START}).items()
        ]
        for cost, way in sorted(options):
            if not self._meets_rival(way, start, rack):
                return way, cost
        return None, math.inf

    def _meets_rival(self, way: _Way, item: int, rack: int) -> bool:
        first, end = self._free.racks[rack]
        placed = way.positions
        return any(
            sum(first <= placed[i][0] < end for i in earlier if i < len(placed)) >= most
            for most, earlier in self._rack_rivals.get(item, ())
        )

    def _pieces(self, stage: Stage) -> list[tuple[int, Resources]]:
        """The counts that a single instance may be split into, each with the size of a piece."""
        groups = self._problem.request.spread.groups_of(stage.function.name)
        if stage.counts[0] > 1 or any(group.domain == "rack" for group in groups):
            return []
        shaper = self._problem.request.shaper
        sizes = [(n, shaper.size(stage.function, stage.cpu, n)) for n in stage.counts[1:]]
        return [(count, size) for count, size in sizes if size]

    def _cheapest_split(
        self, start: int, rack: int, pieces: list[tuple[int, Resources]], taken: tuple[int, ...]
    ) -> tuple[float, tuple[int, ...]]:
        """Of the lowest few counts that fit the rack, the cost and positions of the cheapest."""
        free = self._free
        cpu = free.cpu
        first, end = free.racks[rack]
        waste = self._problem.fragmentation.of_cpu
        options = []
        for count, size in pieces:
            piece = size[CPU] or 1
            smallest = bisect_left(cpu, piece, first, end)
            if sum(cpu[smallest:end]) < count * piece:
                continue
            room, costs = free.for_pieces(start, count, size)
            chosen: list[int] = []
            cost = INSTANCE * (count - 1)
            # The hosts that the pieces fill most exactly come first.
            usable = [(costs[p], cpu[p] % piece, p) for p in range(smallest, end) if p not in taken]
            for own, _, position in sorted(usable):
                if copies := min(room[position], count - len(chosen)):
                    chosen += [position] * copies
                    cost += waste(cpu[position] - copies * piece) + copies * own
                if len(chosen) == count:
                    options.append((cost, tuple(chosen)))
                    break
            if len(options) == COUNTS_COMPARED:
                break
        return min(options, default=(math.inf, ()))


def _items(problem: Problem) -> list[Item]:
    """The first instance of each function, then the second of each that has one, and so on.

    In that order neighbours may share a host even where each function's instances must be apart.
    """
    spread = problem.request.spread
    items = []
    for stage in problem.stages:
        function = stage.function
        costs = problem.instance_costs(stage, stage.counts[0], stage.size)
        joinable = problem.joinable.get(function.name, {})
        if joinable:
            starting = np.full(len(problem.request.hosts), JOINING)
            starting += LICENCE * bool(function.licence_cost)
            starting[list(joinable)] = 0
            costs = starting if costs is None else costs + starting
        for ordinal in range(stage.counts[0]):
            groups = spread.groups_of(function.name, "function", ordinal)
            items.append((ordinal, Item(stage, groups, costs, joinable)))
    return [item for _, item in sorted(items, key=lambda pair: pair[0])]


def _rack_rivals(items: list[Item]) -> dict[int, list[tuple[int, list[int]]]]:
    """By item, for each group that it shares racks with: the most in one, and the earlier items."""
    members: dict[Group, list[int]] = {}
    rivals: dict[int, list[tuple[int, list[int]]]] = {}
    for i, item in enumerate(items):
        for group in item.groups:
            if group.domain == "rack":
                earlier = members.setdefault(group, [])
                rivals.setdefault(i, []).append((group.most, list(earlier)))
                earlier.append(i)
    return rivals
