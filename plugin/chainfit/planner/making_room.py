"""Admits a chain by moving instances of others, or failing that by removing whole chains.

Both are searches for the fewest steps after which the chain fits, by iterative deepening: every
one step, then every two, and so on. Each guess costs a search for the chain, so their number is
bounded, and the steps that free the most usable room come first. On a small cluster the bound is
not reached for up to three steps, and the result is the fewest there are.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import ChangeKind, Decision, Preemption
from chainfit.model.quantity import CPU, Resources
from chainfit.planner.bookings import Resident
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer, revising
from chainfit.planner.question import Answer
from chainfit.planner.rejection import unmet_demands
from chainfit.rules import capacity, mobility

SMALL_CLUSTER = 24
GUESSES_IF_SMALL = 200
GUESSES = 6
GUESSES_IF_QUICK = 2
"""For each number of steps."""
DEPTH_SEARCHED = 3
"""Beyond so many moves, only the most promising one is followed at each step."""
SOURCES = 16
TARGETS = 3
"""The hosts whose instances are considered, and the targets that are considered for each."""


class _Usefulness:
    """How close each host is to holding what the chain lacks room for. One unit is one instance.

    It grows with the square of the room, so gathering room on one host counts as progress.
    """

    def __init__(self, request: Request) -> None:
        ledger = request.ledger
        with revising(request):
            demands = unmet_demands(request)
            pieces = [
                (
                    function,
                    request.shaper.size(function, cpu, function.most_instances) or {CPU: cpu},
                )
                for function, cpu in demands
            ]
            too_large = [
                (function, piece)
                for function, piece in pieces
                if capacity.room_for(ledger, piece, request.hosts_for(function)).sum()
                < function.most_instances
            ]
            self.lacks_cpu = (
                sum(cpu for _, cpu in demands)
                > ledger.free(CPU)[ledger.open | ledger.released].clip(min=0).sum()
            )
        self._ledger = ledger
        self._most = 1
        self._need: Resources = {CPU: max(sum(cpu for _, cpu in demands), 1)}
        self.hosts = request.hosts
        if too_large:
            function, piece = max(too_large, key=lambda entry: entry[1][CPU])
            self._most = function.most_instances
            self._need = {r: n for r, n in ledger.with_slot(piece).items() if n} or self._need
            self.hosts = request.hosts_for(function) & capacity.allowing_size(ledger, piece)
            for resource, amount in self._need.items():
                self.hosts &= ledger.capacity(resource) >= amount

    def of(self, hosts: Sequence[int] | np.ndarray, freed: Resources, sign: int = 1) -> Vector:
        """For these hosts, if each had `freed` more free, or less with a negative `sign`."""
        shares = np.array(
            [
                (self._ledger.free(resource)[hosts] + sign * freed.get(resource, 0)) / amount
                for resource, amount in self._need.items()
            ]
        ).clip(0, self._most)
        whole = np.floor(shares.min(axis=0))
        useful: Vector = whole + (shares - whole).clip(max=1).mean(axis=0) ** 2 * (
            whole < self._most
        )
        return useful * self.hosts[hosts]

    def gain(self, host: int, freed: Resources) -> float:
        return float(self.of([host], freed)[0] - self.of([host], {})[0])


class RoomMaker:
    def __init__(
        self,
        request: Request,
        kind: ChangeKind,
        placer: Placer,
        mover: Mover,
        untouchable: Collection[ChainKey],
    ) -> None:
        """`untouchable` are the chains that the plan has changed already."""
        self._request = request
        self._kind = kind
        self._placer = placer
        self._mover = mover
        self._bookings = placer.bookings
        self._ledger = placer.ledger
        self._untouchable = {*untouchable, request.chain.key}
        self._usefulness = _Usefulness(request)
        small = len(self._ledger.hosts) <= SMALL_CLUSTER
        self._guesses = (
            GUESSES_IF_QUICK if request.quick else GUESSES_IF_SMALL if small else GUESSES
        )

    def _place(self) -> Decision | None:
        decision = self._placer.place(replace(self._request), self._kind)
        return decision if decision and decision.placement else None

    def by_moving(self, most: int) -> Answer | None:
        """Books the moves and the chain, or nothing."""
        for depth in () if self._usefulness.lacks_cpu else range(1, most + 1):
            width = round(self._guesses ** (1 / depth)) if depth <= DEPTH_SEARCHED else 1
            if answer := self._after_moves(depth, width, frozenset(), set()):
                return answer
        return None

    def _after_moves(
        self, depth: int, width: int, done: frozenset[tuple[object, int]], seen: set[object]
    ) -> Answer | None:
        if not depth:
            decision = self._place()
            return Answer([decision]) if decision else None
        for resident, target in self._promising_moves({moved for moved, _ in done})[:width]:
            together = done | {(resident.key, target)}
            with self._bookings.trial() as trial:
                if together in seen or not (migration := self._mover.migrate(resident, target)):
                    continue
                seen.add(together)  # the same moves in another order lead to the same cluster
                if answer := self._after_moves(depth - 1, width, together, seen):
                    answer.migrations.insert(0, migration)
                    trial.keep()
                    return answer
        return None

    def _promising_moves(self, moved: Collection[object]) -> list[tuple[Resident, int]]:
        ledger, usefulness = self._ledger, self._usefulness
        present = usefulness.of(np.arange(len(ledger.hosts)), {})
        sources = np.lexsort((-ledger.free(CPU), -(present % 1), ~usefulness.hosts))
        ranked = []
        for source in sources[: max(SOURCES, SMALL_CLUSTER * (self._guesses > GUESSES))].tolist():
            for resident in self._bookings.residents(source):
                if resident.key in moved or not self._may_move(resident):
                    continue
                size = ledger.with_slot(resident.instance.resources)
                targets = np.flatnonzero(self._mover.possible_targets(resident, ledger.open))
                losses = present[targets] - usefulness.of(targets, size, -1)
                gain = usefulness.gain(source, size)
                for i in np.lexsort((ledger.free(CPU)[targets], losses))[:TARGETS].tolist():
                    ranked.append((losses[i] - gain, resident.cpu, resident, int(targets[i])))
        return [(resident, target) for *_, resident, target in sorted(ranked, key=lambda m: m[:2])]

    def _may_move(self, resident: Resident) -> bool:
        return (
            self._untouchable.isdisjoint(resident.chains)
            and not mobility.is_on_failed_host(self._ledger, resident.instance)
            and not self._mover.why_immovable(resident)
        )

    def by_preempting(self, spared: Collection[ChainKey]) -> Answer | None:
        """Books the removal of chains of lower priority and then the chain, or nothing."""
        priority = self._request.chain.spec.priority
        victims = [
            placement
            for key, placement in self._ledger.running.items()
            if placement.chain.spec.priority < priority
            and key not in self._untouchable
            and key not in spared
            and not any(instance.hold for instance in placement.instances)
        ]
        if not (victims and self._fits_without(victims)):
            return None
        enough = self._enough_victims(victims)
        chosen = next(filter(self._fits_without, self._sets_of(victims, len(enough))), enough)
        removed = [self._bookings.remove(placement.key) for placement in chosen]
        decision = self._place()
        assert decision is not None
        by = self._request.chain.key
        return Answer([decision], preempted=[Preemption(placement, by) for placement in removed])

    def _fits_without(self, victims: Sequence[Placement]) -> bool:
        with self._bookings.trial():
            for placement in victims:
                self._bookings.remove(placement.key)
            return self._place() is not None

    def _gain(self, victim: Placement) -> float:
        ledger, freed = self._ledger, dict[int, Counter[str]]()
        for instance in victim.instances:
            if instance.host in ledger.index:
                on_host = freed.setdefault(ledger.index[instance.host], Counter())
                on_host.update(ledger.with_slot(instance.resources))
        return sum(self._usefulness.gain(host, amounts) for host, amounts in freed.items())

    def _enough_victims(self, victims: Sequence[Placement]) -> list[Placement]:
        """Removes the most useful one until the chain fits, then spares those not needed."""
        left = list(victims)
        chosen: list[Placement] = []
        with self._bookings.trial():
            while left and not (chosen and self._fits_without(())):
                best = max(left, key=lambda p: (self._gain(p), -p.chain.spec.priority))
                left.remove(best)
                chosen.append(best)
                self._bookings.remove(best.key)
        for victim in sorted(chosen, key=lambda placement: -placement.chain.spec.priority):
            if len(rest := [p for p in chosen if p is not victim]) and self._fits_without(rest):
                chosen = rest
        return chosen

    def _sets_of(self, victims: Sequence[Placement], most: int) -> Iterator[Sequence[Placement]]:
        """Smallest sets first, and among those the lowest priority and then the least CPU."""
        ranked = sorted(victims, key=lambda placement: -self._gain(placement))
        for size in range(1, most + 1):
            pool = size
            while pool < len(ranked) and math.comb(pool + 1, size) <= GUESSES_IF_SMALL:
                pool += 1
            yield from sorted(combinations(ranked[:pool], size), key=_harm)


def _harm(victims: Sequence[Placement]) -> tuple[list[int], int]:
    priorities = sorted((placement.chain.spec.priority for placement in victims), reverse=True)
    return priorities, sum(i.resources.get(CPU, 0) for p in victims for i in p.instances)
