"""The default strategy: the emptiest hosts give their instances to the fullest that have room.

It is best-fit decreasing, host by host, and on a small cluster then a subset-sum packing of all
instances at once. Instances only ever move to hosts that stay. So none moves twice, every run
that moves anything frees a host, and repeated runs must come to rest.
"""

from collections.abc import Callable, Iterator
from random import Random

import numpy as np

from chainfit.consolidation.devices import with_idle_devices
from chainfit.consolidation.evacuation import Evacuation
from chainfit.model.quantity import CPU
from chainfit.planner.bookings import Resident

MAX_REPACKED = 600
"""Instances. On more, packing them all at once gains a host in hundreds at best."""
MIXTURES = 200
MAX_PACKED = 15_000
"""Sets of hosts that are tried, and the instances on the candidates times those tries."""
FINEST_GRID = 4096
"""The subset sum rounds CPU up to this share of a host's room."""
MAX_SPLIT_HOSTS = 8
"""The hosts for which splitting is tried in one run."""


def scatter(begin: Callable[[], Evacuation]) -> Evacuation:
    """One host at a time first; then, all instances packed at once may free a few hosts more."""
    best = begin()
    ranked = _emptiest_first(best)
    for host in ranked:
        best.empty(host, best.targets())
    few = sum(len(best.residents[host]) for host in ranked) <= MAX_REPACKED
    while few and len(best.released) < len(ranked):
        attempt = _repack(begin(), len(best.released) + 1)
        if attempt is None:
            break
        best = attempt
    return best


def split_to_empty_more(evacuation: Evacuation) -> None:
    """For the emptiest hosts that are left, whose instances fit nowhere at their present size."""
    running = evacuation.ledger.running

    def may_split(resident: Resident) -> bool:
        placement = running[resident.chains[0]]
        name = resident.instance.function
        return (
            len(placement.instances_of(name)) < placement.chain.spec.function(name).most_instances
        )

    left = (host for host in _emptiest_first(evacuation) if not evacuation.received[host])
    hopeful = [host for host in left if any(map(may_split, evacuation.residents[host]))]
    for host in hopeful[:MAX_SPLIT_HOSTS]:
        # A plan holds one decision for a chain, and its migrations come before that.
        reshaped = {decision.chain.key for decision in evacuation.answer.decisions}
        if all(reshaped.isdisjoint(resident.chains) for resident in evacuation.residents[host]):
            evacuation.empty(host, evacuation.targets(), split=True)


def _emptiest_first(evacuation: Evacuation) -> list[int]:
    residents = evacuation.residents
    capacity = evacuation.ledger.capacity(CPU)

    idle_devices = with_idle_devices(evacuation.ledger)

    def burden(host: int) -> tuple[bool, float, float, int]:
        """Small hosts before large ones, since the large can take more of the rest."""
        load = sum(resident.cpu for resident in residents[host])
        return not idle_devices[host], capacity[host], load, len(residents[host])

    return sorted(evacuation.candidates(), key=burden)


def _repack(evacuation: Evacuation, count: int) -> Evacuation | None:
    ranked = _emptiest_first(evacuation)
    residents = evacuation.residents
    free = evacuation.ledger.free(CPU)
    for leaving in _choices(evacuation, ranked, count):
        staying = evacuation.targets()
        staying[leaving] = False
        rooms = {host: int(free[host]) for host in np.flatnonzero(staying).tolist()}
        suggested = _fill([resident for host in leaving for resident in residents[host]], rooms)
        if suggested is not None:
            emptied = all(evacuation.empty(host, staying, suggested) for host in leaving)
            for host in ranked if emptied else ():
                if host not in leaving:
                    evacuation.empty(host, evacuation.targets())
            return evacuation if emptied else None
    return None


def _choices(evacuation: Evacuation, ranked: list[int], count: int) -> Iterator[list[int]]:
    """Sets of hosts to empty: the emptiest, those with the smallest instances, then mixtures."""
    residents = evacuation.residents
    capacity = evacuation.ledger.capacity(CPU)
    yield ranked[:count]
    chance = Random(0)
    instances = sum(len(residents[host]) for host in ranked)
    for attempt in range(min(MIXTURES, MAX_PACKED // instances)):
        largest = {
            h: (capacity[h], residents[h][0].cpu * chance.uniform(1, 1 + attempt / 8))
            for h in ranked
        }
        yield sorted(ranked, key=largest.__getitem__)[:count]


def _fill(residents: list[Resident], rooms: dict[int, int]) -> dict[tuple[str, str], int] | None:
    """By CPU alone: each host, tightest first, takes the subset that fills it best."""
    waiting = sorted(residents, key=lambda resident: -resident.cpu)
    suggested = {}
    if sum(resident.cpu for resident in waiting) > sum(max(room, 0) for room in rooms.values()):
        return None
    for host in sorted(rooms, key=rooms.__getitem__):
        for resident in _fullest_subset(waiting, rooms[host]):
            suggested[resident.key] = host
        waiting = [resident for resident in waiting if resident.key not in suggested]
    return None if waiting else suggested


def _fullest_subset(largest_first: list[Resident], room: int) -> list[Resident]:
    """Subset sum on a bit set. It holds the largest that fits, and small ones only if it must."""
    fitting = [resident for resident in largest_first if resident.cpu <= room]
    if not fitting or sum(resident.cpu for resident in fitting) <= room:
        return fitting
    first, *rest = fitting
    grid = max(int(np.gcd.reduce([r.cpu for r in fitting])), room // FINEST_GRID, 1)
    sizes = [-(-resident.cpu // grid) for resident in rest]
    limit = (room - first.cpu) // grid
    sums = [1]
    for size in sizes:
        sums.append((sums[-1] | sums[-1] << size) & ((2 << limit) - 1))
    chosen = [first]
    total = sums[-1].bit_length() - 1
    for i in reversed(range(len(rest))):
        if not sums[i] >> total & 1:
            chosen.append(rest[i])
            total -= sizes[i]
    return chosen
