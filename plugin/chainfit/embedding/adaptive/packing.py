"""Bin packing for when room is short: which functions to split, and which fragments they fill.

A depth-first search takes the functions largest first, each instance in the tightest host. It
first tries to split nothing at all. Then each function takes the lowest count that fits, or on a
busy cluster the one whose pieces leave the least waste.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chainfit.embedding.adaptive.assignment import Assignment, with_balancers
from chainfit.embedding.adaptive.counts import fewest_that_fit
from chainfit.embedding.adaptive.waste import Waste
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, Workload
from chainfit.model.quantity import CPU, Resources
from chainfit.shaping.traffic import Composition

MAX_STEPS = 400
SMALL_CLUSTER, MAX_STEPS_IF_SMALL = 24, 20_000
WASTE_IN_INSTANCES = 50
MAX_HOSTS = 96
"""Beyond one for each instance. Only the emptiest so many are considered."""


class _Item(NamedTuple):
    function: Function
    cpu: int
    bins: list[int]


def pack(request: Request, composition: Composition) -> Assignment | None:
    packer = Packer(request, composition)
    return packer.run(split=False) or packer.run(split=True)


class Packer:
    def __init__(self, request: Request, composition: Composition) -> None:
        self._request, self._composition = request, composition
        demands = sorted(request.shaper.demands(composition), key=lambda demand: -demand[1])
        self._hosts = self._candidates(demands)
        self._items = [_Item(function, cpu, self._bins(function)) for function, cpu in demands]
        # A function that few hosts may take chooses first.
        self._items.sort(key=lambda item: len(item.bins) > len(self._hosts) // 2)
        self._free: dict[str, list[float]] = {}
        self._chosen: dict[str, list[int]] = {}
        self._steps, self._split = 0, False
        self._ranked_counts: dict[str, list[int]] = {}

    def _candidates(self, demands: list[tuple[Function, int]]) -> list[int]:
        request, ledger = self._request, self._request.ledger
        most = MAX_HOSTS + sum(function.most_instances for function, _ in demands)
        chosen = np.zeros(len(ledger.hosts), bool)
        seen = set()
        for function, _ in reversed(demands):
            kind = (
                *function.host_selector.items(),
                *function.per_instance.items(),
                id(function.kubernetes),
            )
            if kind not in seen:
                seen.add(kind)
                finest = min(c // f.most_instances for f, c in demands)
                least = {**function.per_instance, CPU: finest}
                hosts = np.flatnonzero(ledger.room_for(least, request.hosts_for(function)))
                chosen[hosts[np.argsort(-ledger.free(CPU)[hosts], kind="stable")[:most]]] = True
        return np.flatnonzero(chosen).tolist()

    def _bins(self, workload: Workload) -> list[int]:
        return np.flatnonzero(self._request.hosts_for(workload)[self._hosts]).tolist()

    def _room(self, resource: str) -> list[float]:
        if resource not in self._free:
            self._free[resource] = self._request.ledger.free(resource)[self._hosts].tolist()
        return self._free[resource]

    def run(self, split: bool) -> Assignment | None:
        if split and all(f.min_instances == f.most_instances for f, _, _ in self._items):
            return None
        if not all(self._has_room_alone(item) for item in self._items):
            return None
        small = len(self._request.hosts) <= SMALL_CLUSTER and not self._request.quick
        self._steps, self._split = MAX_STEPS_IF_SMALL if small else MAX_STEPS, split
        return self._place(0)

    def _has_room_alone(self, item: _Item) -> bool:
        """Spares the search from finding that out again below every choice for the others."""
        function, cpu, _ = item
        return (
            not function.per_instance or fewest_that_fit(self._request, function, cpu) is not None
        )

    def _counts(self, function: Function) -> range:
        most = function.most_instances if self._split else function.min_instances
        return range(function.min_instances, most + 1)

    @cached_property
    def _waste(self) -> Waste:
        return Waste(self._request.ledger, [{CPU: item.cpu} for item in self._items])

    def _best_counts(self, item: _Item) -> Sequence[int]:
        """Ranked once, on the room that is left when the search first comes to the function."""
        counts, name = self._counts(item.function), item.function.name
        if len(counts) == 1 or not self._waste.pressure:
            return counts
        if name not in self._ranked_counts:
            rooms = [self._room(CPU)[b] for b in item.bins]
            self._ranked_counts[name] = sorted(
                counts, key=lambda n: n + WASTE_IN_INSTANCES * self._waste_of_pieces(item, n, rooms)
            )
        return self._ranked_counts[name]

    def _waste_of_pieces(self, item: _Item, count: int, rooms: list[float]) -> float:
        each = self._request.shaper.size(item.function, item.cpu, count)
        if not (each and (piece := each[CPU])):
            return 0
        waste = 0.0
        for _, room in sorted(
            [(max(r % piece, r - count * piece), r) for r in rooms if r >= piece]
        ):
            copies = min(int(room // piece), count)
            waste += self._waste.of_cpu(room - copies * piece)
            if not (count := count - copies):
                break
        return waste

    def _place(self, position: int) -> Assignment | None:
        if position == len(self._items):
            return self._finish()
        if not self._enough_cpu(position):
            return None
        function, cpu, bins = item = self._items[position]
        for count in self._best_counts(item):
            each = self._request.shaper.size(function, cpu, count)
            if each is None or self._steps <= 0:
                continue
            for chosen in self._fillings(each, count, bins):
                self._chosen[function.name] = chosen
                if packing := self._place(position + 1):
                    return packing
        return None

    def _enough_cpu(self, position: int) -> bool:
        """Whether, for each size of piece, the hosts that can take one hold all such pieces."""
        self._steps -= 1
        pieces = [(cpu // self._counts(f)[-1], cpu) for f, cpu, _ in self._items[position:]]
        rooms, needed, usable = sorted(self._room(CPU)), 0, 0.0
        for piece, cpu in sorted(pieces, reverse=True):
            while rooms and rooms[-1] >= piece:
                usable += max(rooms.pop(), 0)
            needed += cpu
            if needed > usable:
                return False
        return True

    def _fillings(self, each: Resources, count: int, bins: list[int]) -> Iterator[list[int]]:
        """Ways to fit `count` instances, tightest first. Each stays booked while it is yielded."""
        ledger = self._request.ledger
        needs = [(self._room(r), amount) for r, amount in ledger.with_slot(each).items() if amount]
        if not ledger.uniform:
            allowed = ledger.within_largest(each)
            bins = [b for b in bins if allowed[self._hosts[b]]]
        holds = dict.fromkeys(bins, count)
        for room, amount in needs:
            holds = {
                b: min(n, int(min(room[b] / amount, n)))
                for b, n in holds.items()
                if room[b] >= amount
            }
        cpu, size = self._room(CPU), each[CPU]
        order = sorted(holds, key=lambda b: (cpu[b] - size * holds[b], -holds[b]))
        if sum(holds.values()) >= count:
            yield from self._fill(order, holds, needs, count)

    def _fill(
        self,
        bins: list[int],
        holds: dict[int, int],
        needs: list[tuple[list[float], int]],
        count: int,
    ) -> Iterator[list[int]]:
        if not count:
            yield []
            return
        remaining, seen = sum(holds[b] for b in bins), set()
        for i, b in enumerate(bins):
            if self._steps <= 0 or remaining < count:
                return
            remaining -= holds[b]
            twin = tuple(room[b] for room in self._free.values())
            if twin in seen and self._interchangeable:
                continue
            seen.add(twin)
            for taken in range(min(holds[b], count), 0, -1):
                self._steps -= 1
                for room, amount in needs:
                    room[b] -= taken * amount
                for rest in self._fill(bins[i + 1 :], holds, needs, count - taken):
                    yield [b] * taken + rest
                for room, amount in needs:
                    room[b] += taken * amount

    @property
    def _interchangeable(self) -> bool:
        return all(len(item.bins) == len(self._hosts) for item in self._items)

    def _finish(self) -> Assignment | None:
        self._steps -= 10
        hosts = {name: [self._hosts[b] for b in bins] for name, bins in self._chosen.items()}
        return with_balancers(self._request, self._composition, hosts)
