"""How far each host is from holding what a rejected chain lacks room for.

It ranks the moves and preemptions that might admit the chain, so that the likeliest come first.
Room that is not yet enough for one more instance counts as the square of its share of one. So
gathering room on one host is progress, even where it takes several moves.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left, insort
from collections.abc import Sequence

import numpy as np

from chainfit.cluster.network import Mask, Vector
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, Resources
from chainfit.planner.placing import revising
from chainfit.planner.rejection import unmet_demands
from chainfit.rules import capacity

MOST_SUMS = 4096
"""The sums of instance sizes that are listed. A chain has more only if they lie close together."""

Hosts = Sequence[int] | np.ndarray


class Shortfall(ABC):
    def __init__(self, request: Request, hosts: Mask, is_beyond_moves: bool) -> None:
        self._ledger = request.ledger
        self.hosts = hosts
        """Those that could hold what is needed if they were empty."""
        self.is_beyond_moves = is_beyond_moves
        """Moves make no CPU, so they cannot help if all hosts together have too little."""

    @abstractmethod
    def room(self, hosts: Hosts, freed: Resources, sign: int = 1) -> tuple[Vector, Vector]:
        """With `freed` more free: the room for whole instances, and what the rest counts as."""

    def progress(self, hosts: Hosts, freed: Resources, sign: int = 1) -> Vector:
        whole, part = self.room(hosts, freed, sign)
        progress: Vector = (whole + part) * self.hosts[hosts]
        return progress

    def gain(self, host: int, freed: Resources) -> float:
        return float(self.progress([host], freed)[0] - self.progress([host], {})[0])


def shortfall_of(request: Request) -> Shortfall:
    """For the ledger as it is. Functions count as split as far as they may be."""
    ledger = request.ledger
    with revising(request):
        demands = unmet_demands(request)
        finest = [
            (function, request.shaper.size(function, cpu, function.most_instances) or {CPU: cpu})
            for function, cpu in demands
        ]
        finest.sort(key=lambda entry: -entry[1][CPU])
        free = capacity.free_in_all(ledger, CPU, ledger.open | ledger.released)
        is_beyond_moves = sum(cpu for _, cpu in demands) > free
        for function, size in finest:
            room = capacity.room_for(ledger, size, request.hosts_for(function))
            if room.sum() < function.most_instances:
                return _OfOneFunction(request, is_beyond_moves, function, size)
        sizes = [size[CPU] for function, size in finest for _ in range(function.most_instances)]
        return _OfTheChain(request, is_beyond_moves, sizes)


class _OfOneFunction(Shortfall):
    """A function lacks room even by itself. Room is counted in its instances."""

    def __init__(
        self, request: Request, is_beyond_moves: bool, function: Function, size: Resources
    ) -> None:
        ledger = request.ledger
        self._copies = function.most_instances
        self._need = {r: n for r, n in ledger.with_slot(size).items() if n} or {CPU: 1}
        hosts = capacity.allowing_size(ledger, size, request.hosts_for(function))
        for resource, amount in self._need.items():
            hosts = hosts & (ledger.capacity(resource) >= amount)
        super().__init__(request, hosts, is_beyond_moves)

    def room(self, hosts: Hosts, freed: Resources, sign: int = 1) -> tuple[Vector, Vector]:
        free = (self._ledger.free(r)[hosts] + sign * freed.get(r, 0) for r in self._need)
        shares = np.array([f / n for f, n in zip(free, self._need.values(), strict=True)])
        shares = shares.clip(0, self._copies)
        whole = np.floor(shares.min(axis=0))
        return whole, (shares - whole).clip(max=1).mean(axis=0) ** 2


class _OfTheChain(Shortfall):
    """The functions fit one by one. Room is counted in the CPU that their instances could fill.

    Instances that are smaller than any which lacks room do not count, since fragments serve them.
    """

    def __init__(self, request: Request, is_beyond_moves: bool, sizes: list[int]) -> None:
        """`sizes` has the CPU of each instance, largest first."""
        super().__init__(request, request.hosts, is_beyond_moves)
        smallest = _smallest_left_out(sizes, request.ledger.free(CPU)[request.hosts])
        sums = np.zeros(1)
        for size in sizes:
            if size >= smallest:
                sums = np.union1d(sums, sums + size)[:MOST_SUMS]
        self._sums = sums
        self._gaps = np.append(np.diff(sums), 0)

    def room(self, hosts: Hosts, freed: Resources, sign: int = 1) -> tuple[Vector, Vector]:
        free = (self._ledger.free(CPU)[hosts] + sign * freed.get(CPU, 0)).clip(min=0)
        fullest = self._sums.searchsorted(free, side="right") - 1
        whole = self._sums[fullest]
        gap = self._gaps[fullest]
        return whole, np.minimum(free - whole, gap) ** 2 / np.maximum(gap, 1)


def _smallest_left_out(sizes: list[int], free: Vector) -> int:
    """Of the instances that best-fit decreasing finds no host for. Zero if it places them all."""
    rooms = sorted(free.tolist())
    left_out = 0
    for size in sizes:
        if (tightest := bisect_left(rooms, size)) < len(rooms):
            insort(rooms, rooms.pop(tightest) - size)
        else:
            left_out = size
    return left_out
