"""The fast way on racks: cut the chain into runs of neighbours, and give each run one host.

Dynamic programming along the chain keeps, for each rack, the cheapest way to get that far and end
there. It pays for the traffic at every cut, more where the cut changes rack, for the room that each
run wastes, and, if splitting is allowed, for extra instances of a function that no host of the rack
can hold.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

from chainfit.cluster.network import Mask
from chainfit.embedding.adaptive.free_capacity import FreeCapacity, Item
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.traffic import Composition, function_cpu, traffic_through

CUT = 0.13
CROSSING = 1.0
INSTANCE = 0.2
ROOMY_RACK = 0.025
"""For each host's worth of CPU free in a rack. Filling racks in turn keeps room together."""
MOST_ROOM = 20
COUNTS_COMPARED = 4

Step = tuple[int, int, tuple[int, ...]]
"""Items from and to, and their holes: one for a run, one for each instance of a split function."""
Way = tuple[float, tuple[int, ...], tuple[Step, ...]]
"""Cost, holes taken, steps."""


class Segments(NamedTuple):
    request: Request
    items: list[Item]

    @classmethod
    def of(cls, request: Request, composition: Composition) -> "Segments":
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
        holes = FreeCapacity(self.request, items, usable, smallest)
        usual = self.request.ledger.usual_bandwidth or max(item.inbound for item in items) or 1
        largest = max(self.request.ledger.largest_cpu, 1)
        entering = [
            ROOMY_RACK * min(sum(holes.cpu[a:b]) / largest, MOST_ROOM) for a, b in holes.racks
        ]
        ways: list[dict[tuple[int, int], Way]] = [{} for _ in range(len(items) + 1)]
        for start, item in enumerate(items):
            if start and not ways[start]:
                continue
            # Chains that carry more than is usual here get the locality, lighter ones the scraps.
            traffic = min(max(item.inbound / usual, 0.35), 2) if start else 0
            cheapest: Way = min(ways[start].values(), default=(0, (), ()))
            crossing = cheapest[0] + CROSSING * traffic
            pieces = self._pieces(item) if split else []
            for rack, room in zip(holes.racks, entering, strict=True):
                way = ways[start].get(rack)
                cost, taken, steps = (
                    way if way and way[0] <= crossing + room else (crossing + room, *cheapest[1:])
                )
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
                if (
                    pieces
                    and end == start + 1
                    and (cut := _cheapest_split(holes, rack, start, pieces, taken))
                ):
                    rival = ways[end].get(rack)
                    if rival is None or cost + cut[0] < rival[0]:
                        ways[end][rack] = (
                            cost + cut[0],
                            taken + cut[1],
                            (*steps, (start, end, cut[1])),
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

    def _pieces(self, item: Item) -> list[tuple[int, int]]:
        """The counts that the item may be split into, each with the CPU of one piece."""
        function, whole, inbound = item
        total, found = function_cpu(self.request.chain.spec, function, inbound), []
        for count in range(2, function.most_instances + 1) if function.min_instances == 1 else ():
            each = self.request.shaper.size(function, total, count)
            # The holes know what the whole function needs besides CPU, which a flavor may change.
            if each and (
                len(each) == 1 or all(n <= whole.get(r, 0) for r, n in each.items() if r != CPU)
            ):
                found.append((count, each[CPU] or 1))
        return found


def _cheapest_split(
    holes: FreeCapacity,
    rack: tuple[int, int],
    at: int,
    pieces: list[tuple[int, int]],
    taken: tuple[int, ...],
) -> tuple[float, tuple[int, ...]] | None:
    """Of the lowest few counts that fit the rack, the cheapest, and its holes."""
    cpu, (first, last), best, found = holes.cpu, rack, None, 0
    for count, piece in pieces:
        smallest = bisect_left(cpu, piece, first, last)
        if sum(cpu[smallest:last]) < count * piece:
            continue
        chosen, cost = list[int](), INSTANCE * (count - 1)
        for _, hole in sorted(
            [(cpu[h] % piece, h) for h in range(smallest, last) if h not in taken]
        ):
            copies = min(cpu[hole] // piece, count - len(chosen))
            if not holes.only_cpu:
                copies = min(copies, holes.copies(hole, at, at + 1))
            chosen += [hole] * int(copies)
            cost += holes.waste.of_cpu(cpu[hole] - copies * piece) if copies else 0
            if len(chosen) == count:
                best, found = min(best or (math.inf, ()), (cost, tuple(chosen))), found + 1
                break
        if found == COUNTS_COMPARED:
            break
    return best
