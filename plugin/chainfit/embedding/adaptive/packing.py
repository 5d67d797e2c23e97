"""Bin packing for when room is short: which functions to split, and which fragments they fill.

The algorithm is a depth-first search in best-fit order: the most constrained function first, and
each instance on the tightest host. Unlike the segment search it backtracks, so it finds a packing
wherever one exists and its steps suffice. It is exponential at worst, and therefore bounded by a
count of steps. It ignores traffic, which the local search then lowers.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.embedding.adaptive.assignment import Assignment, completed
from chainfit.embedding.adaptive.problem import Problem, Stage
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU, Resources
from chainfit.rules import capacity
from chainfit.rules.spread import Group
from chainfit.shaping.traffic import Composition

MAX_STEPS = 400
SMALL_CLUSTER = 24
MAX_STEPS_IF_SMALL = 20_000
"""On up to `SMALL_CLUSTER` hosts a user can see that a chain fits, so the search tries harder."""
STEPS_TO_COMPLETE = 10
"""What placing the balancers counts as."""
STEPS_TO_CHECK_SPREAD = 4
"""What it counts as to find that a function's instances cannot be far enough apart."""
WASTE_IN_INSTANCES = 50
"""The extra instances that a unit of fragmentation is worth. Fitted on the datacenter benchmark."""
MAX_HOSTS = 96
"""Only the emptiest hosts are packed: this many, and one more for each instance."""


class _Item(NamedTuple):
    stage: Stage
    bins: list[int]
    """The positions, in the packer's list of hosts, of those that the function may use."""


class _Member(NamedTuple):
    function: str
    role: str
    ordinal: int


class _Pieces(NamedTuple):
    """The instances of one function at one count, and the room that there is for them."""

    groups: list[Group]
    needs: list[tuple[list[float], int]]
    """For each resource that an instance takes: what each bin has free, and the amount."""
    holds: dict[int, int]
    """How many of the instances each bin could take. Bins that take none are left out."""


def pack(request: Request, composition: Composition) -> Assignment | None:
    """Any way to fit the chain's instances, whatever the network can carry."""
    problem = Problem.of(request, composition)
    if problem is None:
        return None
    packer = Packer(problem, ports=False)
    return packer.run(split=False) or packer.run(split=True)


class Packer:
    def __init__(self, problem: Problem, ports: bool) -> None:
        """With `ports`, only hosts whose ports can carry the chain's traffic are used."""
        self._problem = problem
        self._request = request = problem.request
        self._usable = problem.connected if ports else request.hosts
        stages = sorted(problem.stages, key=lambda stage: -stage.cpu)
        suited = [self._suited_hosts(stage) for stage in stages]
        self._hosts = self._shortlist(suited)
        self._items = [
            _Item(stage, np.flatnonzero(hosts[self._hosts]).tolist())
            for stage, hosts in zip(stages, suited, strict=True)
        ]
        # The function that the fewest hosts can take chooses first, and among equals the largest.
        self._items.sort(key=lambda item: len(item.bins))
        self._kinds = self._kinds_of_hosts(suited)
        self._free: dict[str, list[float]] = {}
        self._chosen: dict[str, list[int]] = {}
        racks = [problem.racks.of_place[host] for host in self._hosts]
        self._domains = {"host": self._hosts, "rack": racks}
        self._occupancy: dict[Group, Counter[int]] = defaultdict(Counter)
        """For each group, how many of its instances each host or rack holds."""
        self._steps = 0
        self._split = False
        self._ranked_counts: dict[str, list[int]] = {}
        self._host_costs: dict[tuple[str, int], list[float]] = {}

    def _suited_hosts(self, stage: Stage) -> Mask:
        """Those that have room for the function's smallest piece."""
        eligible = self._request.hosts_for(stage.function) & self._usable
        piece = {**stage.function.per_instance, CPU: stage.cpu // stage.counts[-1]}
        return capacity.hosts_with_room(self._request.ledger, piece, eligible)

    def _shortlist(self, suited: list[Mask]) -> list[int]:
        free = self._request.ledger.free(CPU)
        most = MAX_HOSTS + sum(stage.counts[-1] for stage in self._problem.stages)
        chosen = np.zeros(len(free), bool)
        for hosts in map(np.flatnonzero, suited):
            if len(hosts) > most:
                hosts = hosts[np.argsort(-free[hosts], kind="stable")[:most]]
            chosen[hosts] = True
        return np.flatnonzero(chosen).tolist()

    def _kinds_of_hosts(self, suited: list[Mask]) -> list[object]:
        """For each bin, all that tells it from another with the same free capacity."""
        ledger = self._request.ledger
        groups_of = self._request.spread.groups_of
        groups = [g for stage in self._problem.stages for g in groups_of(stage.function.name)]
        traits = [*suited, *ledger.largest.values()]
        if any(group.domain == "rack" for group in groups):
            traits.append(ledger.rack_of)
        return list(zip(*[trait[self._hosts].tolist() for trait in traits], strict=True))

    def _room(self, resource: str) -> list[float]:
        if resource not in self._free:
            self._free[resource] = self._request.ledger.free(resource)[self._hosts].tolist()
        return self._free[resource]

    def run(self, split: bool) -> Assignment | None:
        """Without `split`, every function has its lowest count."""
        if split and all(len(item.stage.counts) == 1 for item in self._items):
            return None
        self._split = split
        if not all(map(self._has_room_alone, self._items)):
            return None
        small = len(self._request.hosts) <= SMALL_CLUSTER and not self._request.quick
        self._steps = MAX_STEPS_IF_SMALL if small else MAX_STEPS
        return self._place(0)

    def _has_room_alone(self, item: _Item) -> bool:
        """Spares the search from finding that out again below every choice for the others."""
        if not (item.stage.function.per_instance or self._request.spread.applies):
            return bool(item.bins)
        return any(self._pieces(item, count) for count in self._counts(item))

    def _counts(self, item: _Item) -> range:
        return item.stage.counts if self._split else item.stage.counts[:1]

    def _size(self, item: _Item, count: int) -> Resources | None:
        return self._request.shaper.size(item.stage.function, item.stage.cpu, count)

    def _best_counts(self, item: _Item) -> Sequence[int]:
        """On a busy cluster, the counts whose pieces leave the least waste come first.

        They are ranked once, on the room that is left when the search first comes to the function.
        """
        counts = self._counts(item)
        function = item.stage.function
        is_dear = function.licence_cost or function.own_cpu
        if len(counts) == 1 or is_dear or not self._problem.fragmentation.pressure:
            return counts
        if function.name not in self._ranked_counts:
            self._ranked_counts[function.name] = sorted(
                counts, key=lambda n: n + WASTE_IN_INSTANCES * self._waste_of_pieces(item, n)
            )
        return self._ranked_counts[function.name]

    def _waste_of_pieces(self, item: _Item, count: int) -> float:
        size = self._size(item, count)
        if not (size and (piece := size[CPU])):
            return 0
        most = 1 if self._groups(item, count) else count
        cpu = self._room(CPU)
        rooms = [cpu[b] for b in item.bins if cpu[b] >= piece]
        waste = 0.0
        for _, room in sorted([(max(r % piece, r - most * piece), r) for r in rooms]):
            copies = min(int(room // piece), count, most)
            waste += self._problem.fragmentation.of_cpu(room - copies * piece)
            count -= copies
            if not count:
                break
        return waste

    def _place(self, position: int) -> Assignment | None:
        if position == len(self._items):
            self._steps -= STEPS_TO_COMPLETE
            hosts = {name: [self._hosts[b] for b in bins] for name, bins in self._chosen.items()}
            return completed(self._problem, hosts, {})
        if not self._enough_cpu(position):
            return None
        item = self._items[position]
        for count in self._best_counts(item):
            for chosen in self._fillings(item, count) if self._steps > 0 else ():
                self._chosen[item.stage.function.name] = chosen
                if assignment := self._place(position + 1):
                    return assignment
        return None

    def _enough_cpu(self, position: int) -> bool:
        """Whether, for each size of piece, the hosts that can take one hold all such pieces."""
        self._steps -= 1
        rest = self._items[position:]
        pieces = [(item.stage.cpu // self._counts(item)[-1], item.stage.cpu) for item in rest]
        rooms = sorted(self._room(CPU))
        needed = 0
        usable = 0.0
        for piece, cpu in sorted(pieces, reverse=True):
            while rooms and rooms[-1] >= piece:
                usable += max(rooms.pop(), 0)
            needed += cpu
            if needed > usable:
                return False
        return True

    def _groups(self, item: _Item, count: int) -> list[Group]:
        """Those that all `count` instances belong to. The first few may belong to more."""
        return self._request.spread.groups_of(item.stage.function.name, "function", count - 1)

    def _allowance(self, groups: list[Group], b: int) -> int:
        """How many more members of these groups the bin may take."""
        return min(g.most - self._occupancy[g][self._domains[g.domain][b]] for g in groups)

    def _pieces(self, item: _Item, count: int) -> _Pieces | None:
        """None if the bins have no room for so many instances."""
        ledger = self._request.ledger
        size = self._size(item, count)
        if size is None:
            return None
        bins = item.bins
        most = count
        groups = self._groups(item, count)
        for group in groups:
            domains = self._domains[group.domain]
            occupancy = self._occupancy[group]
            bins = [b for b in bins if occupancy.get(domains[b], 0) < group.most]
            most = min(most, group.most)
        if ledger.largest:
            allowed = capacity.allowing_size(ledger, size, self._usable)
            bins = [b for b in bins if allowed[self._hosts[b]]]
        needs = [(self._room(r), amount) for r, amount in ledger.with_slot(size).items() if amount]
        holds = dict.fromkeys(bins, most)
        for room, amount in needs:
            holds = {
                b: int(min(room[b] / amount, n)) for b, n in holds.items() if room[b] >= amount
            }
        if self._request.spread.applies:
            by_host = np.zeros(len(ledger.hosts))
            by_host[[self._hosts[b] for b in holds]] = list(holds.values())
            if not self._request.spread.can_hold(ledger, item.stage.function.name, count, by_host):
                return None
        return _Pieces(groups, needs, holds) if sum(holds.values()) >= count else None

    def _fillings(self, item: _Item, count: int) -> Iterator[list[int]]:
        """Ways to fit `count` instances, tightest first. Each stays booked while it is yielded."""
        pieces = self._pieces(item, count)
        size = self._size(item, count)
        if pieces is None or size is None:
            self._steps -= STEPS_TO_CHECK_SPREAD * self._request.spread.applies
            return
        function = item.stage.function
        holds = pieces.holds
        cpu = self._room(CPU)
        bins = sorted(holds, key=lambda b: (cpu[b] - size[CPU] * holds[b], -holds[b]))
        if (function.name, count) not in self._host_costs:
            costs = self._problem.host_costs(function, size)
            listed = [] if costs is None else costs[self._hosts].tolist()
            self._host_costs[function.name, count] = listed
        if own := self._host_costs[function.name, count]:
            bins.sort(key=own.__getitem__)
        if pieces.groups == self._groups(item, 1):
            yield from self._fill(pieces, bins, count)
            return
        # Only the first few instances must be apart, so those are taken from different bins.
        for chosen in self._fill(pieces, bins, count):
            turns = [(chosen[:i].count(b), b) for i, b in enumerate(chosen)]
            in_turn = [b for _, b in sorted(turns)]
            members = [_Member(function.name, "function", i) for i in range(count)]
            placed = zip(members, [self._hosts[b] for b in in_turn], strict=True)
            if self._request.spread.holds(self._request.ledger, placed):
                yield in_turn

    def _fill(self, pieces: _Pieces, bins: list[int], count: int) -> Iterator[list[int]]:
        if not count:
            yield []
            return
        groups, _, holds = pieces
        remaining = sum(holds[b] for b in bins)
        tried = set()
        for i, b in enumerate(bins):
            if self._steps <= 0 or remaining < count:
                return
            remaining -= holds[b]
            # A bin just like one that has failed would fail too.
            likeness = (self._kinds[b], *[room[b] for room in self._free.values()])
            if likeness in tried:
                continue
            tried.add(likeness)
            most = min(holds[b], count, self._allowance(groups, b) if groups else count)
            for taken in range(most, 0, -1):
                self._steps -= 1
                self._book(pieces, b, taken)
                for rest in self._fill(pieces, bins[i + 1 :], count - taken):
                    yield [b] * taken + rest
                self._book(pieces, b, -taken)

    def _book(self, pieces: _Pieces, b: int, instances: int) -> None:
        for room, amount in pieces.needs:
            room[b] -= instances * amount
        for group in pieces.groups:
            self._occupancy[group][self._domains[group.domain][b]] += instances
