"""The fast way on racks: cut the chain into runs of neighbours, and give each run one host.

Dynamic programming along the chain keeps, for each rack, the cheapest way to get that far and end
there. It pays for the traffic at every cut, more where the cut changes rack, for the room that each
run wastes, and, if splitting is allowed, for extra instances of a function that no host of the rack
can hold.
"""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from chainfit.embedding.adaptive.holes import Holes, Item
from chainfit.embedding.network import Mask
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU, Resources
from chainfit.shaping.traffic import Composition, function_cpu, traffic_through

CUT = 0.15
CROSSING = 1.0
INSTANCE = 0.05

Step = tuple[int, int, tuple[int, ...]]
"""Items from and to, and their holes: one for a run, one for each instance of a split function."""
Way = tuple[float, tuple[int, ...], tuple[Step, ...]]
"""Cost, holes taken, steps."""


class Runs(NamedTuple):
    request: Request
    items: list[Item]

    @classmethod
    def of(cls, request: Request, composition: Composition) -> "Runs":
        spec, items = request.chain.spec, []
        inbound = traffic_through(spec, composition).inbound
        for (function,) in composition:
            bps, count = inbound[function.name], function.min_instances
            cpu = function_cpu(spec, function, bps)
            # What the platform cannot make in one piece fits no hole, and may still be split.
            each = request.shaper.size(function, cpu, count) or {
                CPU: cpu + request.ledger.largest_cpu
            }
            items += [Item(function, each, bps)] * count
        return cls(request, items)

    def lay(self, usable: Mask, split: bool) -> dict[str, list[int]] | None:
        """The hosts of each function's instances, without balancers or a look at the links."""
        items = self.items
        smallest = min(
            i.resources[CPU] // (i.function.most_instances if split else 1) for i in items
        )
        holes = Holes(self.request, items, usable, smallest)
        usual = self.request.ledger.usual_bandwidth or max(item.inbound for item in items) or 1
        ways: list[dict[tuple[int, int], Way]] = [{} for _ in range(len(items) + 1)]
        for start, item in enumerate(items):
            if start and not ways[start]:
                continue
            # Chains that carry more than is usual here get the locality, lighter ones the scraps.
            traffic = min(max(item.inbound / usual, 0.1), 4) if start else 0
            cheapest: Way = min(ways[start].values(), default=(0, (), ()))
            crossing: Way = (cheapest[0] + CROSSING * traffic, cheapest[1], cheapest[2])
            for rack in holes.racks:
                way = ways[start].get(rack)
                cost, taken, steps = way if way and way[0] <= crossing[0] else crossing
                cost += CUT * traffic
                end = start + 1
                while end < len(ways) and (fit := holes.best_for_run(rack, start, end, taken)):
                    rival = ways[end].get(rack)
                    if rival is None or cost + fit[1] < rival[0]:
                        ways[end][rack] = (
                            cost + fit[1],
                            (*taken, fit[0]),
                            (*steps, (start, end, fit[:1])),
                        )
                    end += 1
                if split and end == start + 1:
                    for more, pieces in self._splits(holes, rack, start, taken):
                        rival = ways[end].get(rack)
                        if rival is None or cost + more < rival[0]:
                            ways[end][rack] = (
                                cost + more,
                                taken + pieces,
                                (*steps, (start, end, pieces)),
                            )
        if not ways[-1]:
            return None
        hosts: dict[str, list[int]] = {}
        for start, end, chosen in min(ways[-1].values())[2]:
            for item in items[start:end]:
                hosts.setdefault(item.function.name, []).extend(
                    holes.hosts[hole] for hole in chosen
                )
        return hosts

    def _splits(
        self, holes: Holes, rack: tuple[int, int], at: int, taken: tuple[int, ...]
    ) -> Iterator[tuple[float, tuple[int, ...]]]:
        """For the lowest few counts that fit the rack, their cost and the holes they fill best."""
        function, _, inbound = self.items[at]
        cpu, (first, last), found = holes.cpu, rack, 0
        total = function_cpu(self.request.chain.spec, function, inbound)
        if function.min_instances > 1 or sum(cpu[first:last]) < total:
            return
        for count in range(2, function.most_instances + 1):
            each = self.request.shaper.size(function, total, count)
            if each is None or each[CPU] > cpu[last - 1] or not self._like_whole(at, each):
                continue
            piece, pieces, cost = each[CPU] or 1, list[int](), INSTANCE * (count - 1)
            fitting = (
                h for h in range(bisect_left(cpu, piece, first, last), last) if h not in taken
            )
            for _, hole in sorted((cpu[hole] % piece, hole) for hole in fitting):
                copies = min(cpu[hole] // piece, count - len(pieces))
                if not holes.only_cpu:
                    copies = min(copies, holes.copies(hole, at, at + 1))
                pieces += [hole] * int(copies)
                cost += holes.waste(cpu[hole] - copies * piece) if copies else 0
                if len(pieces) == count:
                    yield cost, tuple(pieces)
                    found += 1
                    break
            if found == 4:
                return

    def _like_whole(self, at: int, piece: Resources) -> bool:
        """The holes know what the whole function needs besides CPU, which a flavor may change."""
        whole = self.items[at].resources
        return len(piece) == 1 or all(n <= whole.get(r, 0) for r, n in piece.items() if r != CPU)
