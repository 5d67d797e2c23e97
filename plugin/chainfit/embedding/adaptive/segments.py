"""Cuts a chain into segments of neighbouring functions, and gives each segment one host.

The algorithm is A* search along the chain. A state is a placed prefix of the chain and the rack in
which it goes on. That suits racks because traffic costs the same between any two hosts of one rack,
and the same between any two racks. The estimate of the rest comes from dynamic programming, with
every segment on the best host of its rack even if another has taken that host. It is seldom wrong,
so few states are visited. At worst all are, a few times each, which takes time in proportion to
segments × racks. The search can miss a placement, since it gives no host two segments.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import chain
from operator import add

import numpy as np

from chainfit.embedding.adaptive.assignment import Assignment, completed
from chainfit.embedding.adaptive.free_capacity import FreeCapacity, Item
from chainfit.embedding.adaptive.problem import CROSSING, Problem, Stage
from chainfit.model.quantity import CPU, Resources
from chainfit.rules.spread import Group

# These costs are in crossings, and were fitted on the datacenter benchmark.
INSTANCE = 0.2
"""Each further instance of a split function."""
ROOMY_RACK = 0.025
"""Entering a rack, for each host's worth of CPU free in it. It keeps room together in few racks."""
MOST_ROOM = 20
"""Hosts' worth of free CPU beyond which racks count as equally roomy."""
NO_HEADROOM = 0.9
"""Entering a rack that then has no room for upgrades. It is set, not fitted: more than any roomy
rack costs, and less than a crossing. It fades as the cluster fills."""
COUNTS_COMPARED = 4
"""How many of the lowest counts that fit a rack are compared when a function is split."""
JOINING = 0.6
"""Saved by joining a shared instance: worth some cuts, but not a crossing."""
LICENCE = 1e4
"""Saved as well if a new instance would need a licence, since money outweighs traffic."""


VISITS = 3
"""The prefixes that are continued from one state. The cheapest may have taken the host it needs."""

_ANY_RACK = -1
"""Where a chain goes on that has paid for a change of rack. It indexes the last estimate."""
_PREFERRING_LONGER = 1 + 1e-9
"""A factor on estimates. Like hosts give many equal prefixes, of which the longest goes first."""

_Hosts = tuple[int, ...]
"""Positions, as `FreeCapacity` numbers the hosts."""
_Prefix = tuple[_Hosts, ...]
"""For each item that is placed its host, or several hosts if it is split."""


class Segments:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._items = items = _items(problem)
        smallest = min([stage.cpu // stage.counts[-1] for stage in problem.stages])
        self._free = free = FreeCapacity(problem, items, smallest)
        self._rack_cpu = [sum(free.cpu[first:end]) for first, end in free.racks]
        self._entering = self._costs_of_entering()
        self._traffic = [0, *[problem.weight(item.stage.inbound) for item in items[1:]], 0]
        """The weight of the flow at a cut before each item. The chain's ends are no cuts."""
        self._rack_rivals = _rack_rivals(items) if problem.request.spread.applies else {}
        self._pieces: dict[int, list[tuple[int, Resources]]] = {}

    def _costs_of_entering(self) -> list[float]:
        problem, free = self._problem, self._free
        ledger = problem.request.ledger
        largest = max(ledger.largest_cpu, 1)
        costs = [ROOMY_RACK * min(cpu / largest, MOST_ROOM) for cpu in self._rack_cpu]
        if (missing := problem.missing_headroom) is None:
            return costs
        shares = missing[ledger.rack_of[[free.hosts[first] for first, _ in free.racks]]]
        weight = NO_HEADROOM * (1 - problem.fragmentation.pressure)
        return list(map(add, costs, (weight * (shares - shares.min(initial=1))).tolist()))

    def search(self, split: bool) -> Assignment | None:
        """With `split`, a function that no host of a rack can hold may be divided among several.

        Whether the links have room is the caller's to check.
        """
        placed = self._cheapest(split) if self._free.racks else None
        if placed is None:
            return None
        hosts: dict[str, list[int]] = {}
        joined = {}
        for item, positions in zip(self._items, placed, strict=True):
            name = item.stage.function.name
            chosen = [self._free.hosts[position] for position in positions]
            hosts.setdefault(name, []).extend(chosen)
            if len(chosen) == 1 and chosen[0] in item.joinable:
                joined[name] = item.joinable[chosen[0]]
        return completed(self._problem, hosts, joined)

    def _cheapest(self, split: bool) -> _Prefix | None:
        estimates = self._estimates(split)
        queue: list[tuple[float, int, float, _Prefix]] = [(0, _ANY_RACK, 0, ())]
        visits: dict[tuple[int, int], int] = {}
        while queue:
            _, rack, cost, placed = heappop(queue)
            start = len(placed)
            if start == len(self._items):
                return placed
            earlier = visits.get((start, rack), 0)
            if earlier == VISITS or self._meets_rival(placed, start, rack):
                continue
            # Where racks are ruled out, a dearer prefix may enter one that the cheapest may not.
            if rack != _ANY_RACK or not self._rack_rivals:
                visits[start, rack] = earlier + 1
            for onward, step, longer in self._steps(placed, rack, split):
                if (rest := estimates[len(longer)][onward]) < math.inf:
                    total = cost + step + rest * _PREFERRING_LONGER
                    heappush(queue, (total, onward, cost + step, longer))
        return None

    def _steps(self, placed: _Prefix, rack: int, split: bool) -> list[tuple[int, float, _Prefix]]:
        """The ways on from a state: each with its rack, its cost, and what is placed after it."""
        if rack == _ANY_RACK:
            return [(entered, cost, placed) for entered, cost in enumerate(self._entering)]
        steps = []
        for cost, longer in self._with_next_segment(placed, rack, split):
            cost += self._problem.cut * self._traffic[len(placed)]
            steps.append((rack, cost, longer))
            steps.append((_ANY_RACK, cost + CROSSING * self._traffic[len(longer)], longer))
        return steps

    def _estimates(self, split: bool) -> list[list[float]]:
        """By item and rack, the least that the chain costs from a segment that begins there."""
        free = self._free
        nowhere = [math.inf] * len(free.racks)
        estimates = [[0.0] * (len(nowhere) + 1)] * (len(self._items) + 1)
        # The same where the rack is that of the segment before, which the chain may leave.
        onward = list(estimates)
        for start in reversed(range(len(self._items))):
            lengths = [free.least[row] for row in free.rows[start]] or [nowhere]
            stage = self._items[start].stage
            if split and len(stage.counts) > 1:
                lengths[0] = [
                    whole if whole < math.inf else self._least_if_split(stage, rack)
                    for rack, whole in enumerate(lengths[0])
                ]
            within = nowhere
            cut = self._problem.cut * self._traffic[start]
            for end, costs in enumerate(lengths, start + 1):
                within = [
                    total if (total := cut + cost + rest) < best else best
                    for cost, rest, best in zip(costs, onward[end], within, strict=False)
                ]
            anywhere = min(map(add, within, self._entering))
            estimates[start] = [*within, anywhere]
            crossing = CROSSING * self._traffic[start] + anywhere
            onward[start] = [total if total < crossing else crossing for total in within]
        return estimates

    def _least_if_split(self, stage: Stage, rack: int) -> float:
        """No piece is larger than what the emptiest host of the rack has free."""
        emptiest = self._free.cpu[self._free.racks[rack][1] - 1]
        if stage.cpu > min(self._rack_cpu[rack], emptiest * stage.counts[-1]):
            return math.inf
        return INSTANCE * max(math.ceil(stage.cpu / max(emptiest, 1)) - 1, 1)

    def _with_next_segment(
        self, placed: _Prefix, rack: int, split: bool
    ) -> Iterator[tuple[float, _Prefix]]:
        """Each segment that can follow, on the cheapest host that is left in the rack."""
        free = self._free
        start = len(placed)
        taken = tuple(chain.from_iterable(placed))
        fits_whole = False
        for end, row in enumerate(free.rows[start], start + 1):
            cost, position = free.cheapest(row, rack, taken)
            if cost == math.inf or self._meets_rival(placed, end - 1, rack):
                break
            fits_whole = True
            yield cost, placed + ((position,),) * (end - start)
        if split and not fits_whole:
            cost, chosen = self._cheapest_split(start, rack, taken)
            if chosen:
                yield cost, (*placed, chosen)

    def _meets_rival(self, placed: _Prefix, item: int, rack: int) -> bool:
        """Whether the rack already holds as many as it may of a group that the item is in."""
        if item not in self._rack_rivals or rack == _ANY_RACK:
            return False
        first, end = self._free.racks[rack]
        return any(
            sum(first <= placed[i][0] < end for i in earlier if i < len(placed)) >= most
            for most, earlier in self._rack_rivals[item]
        )

    def _pieces_of(self, item: int) -> list[tuple[int, Resources]]:
        """The counts that a single instance may be split into, each with the size of a piece."""
        if item not in self._pieces:
            stage, groups, _, _ = self._items[item]
            is_fixed = stage.counts[0] > 1 or any(group.domain == "rack" for group in groups)
            size_at = self._problem.request.shaper.size
            counts = () if is_fixed else stage.counts[1:]
            sizes = [(n, size_at(stage.function, stage.cpu, n)) for n in counts]
            self._pieces[item] = [(count, size) for count, size in sizes if size]
        return self._pieces[item]

    def _cheapest_split(self, start: int, rack: int, taken: _Hosts) -> tuple[float, _Hosts]:
        """Of the lowest few counts that fit the rack, the cost and positions of the cheapest."""
        free = self._free
        cpu = free.cpu
        first, end = free.racks[rack]
        waste = self._problem.fragmentation.of_cpu
        options = []
        for count, size in self._pieces_of(start):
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
