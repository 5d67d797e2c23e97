"""Admits a chain by removing whole chains of lower priority, as few as will do.

A greedy pass finds some set that is enough. Then smaller sets are tried, and sets of the same size
that do less harm. Each guess costs a search for the chain, so for each size only the sets of the
most promising chains are tried. If no set is enough by itself, a move or two may follow it.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Preemption
from chainfit.model.quantity import CPU
from chainfit.planner.making_room import FEW_MOVES, RoomMaker
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer
from chainfit.planner.question import Answer
from chainfit.planner.shortfall import shortfall_of

GUESSES = 200
"""For each size of set."""


class Preemptor:
    def __init__(
        self, request: Request, placer: Placer, mover: Mover, untouchable: Collection[ChainKey]
    ) -> None:
        """The `untouchable` chains are neither removed nor moved."""
        self._request = request
        self._placer = placer
        self._mover = mover
        self._untouchable = untouchable
        self._bookings = placer.bookings
        self._with_moves = False
        """Whether moves may follow the removals."""
        self._shortfall = shortfall_of(request)

    def run(self, spared: Collection[ChainKey]) -> Answer | None:
        """Books the removals and then the chain, or nothing. The `spared` chains may only move."""
        chain = self._request.chain
        victims = [
            placement
            for key, placement in self._placer.ledger.running.items()
            if placement.chain.spec.priority < chain.spec.priority
            and key not in spared
            and key not in self._untouchable
            and not any(instance.hold for instance in placement.instances)
        ]
        if not victims:
            return None
        if not self._fits_without(victims):
            self._with_moves = True
            if not self._fits_without(victims):
                return None
        enough = self._enough(victims)
        chosen = next(filter(self._fits_without, self._sets_of(victims, len(enough))), enough)
        with self._bookings.trial() as trial:
            removed = [self._bookings.remove(placement.key) for placement in chosen]
            if (answer := self._admit()) is None:
                return None
            trial.keep()
        answer.preempted = [Preemption(victim, chain.key) for victim in removed]
        return answer

    def _admit(self) -> Answer | None:
        if not self._with_moves:
            decision = self._placer.try_to_place(self._request)
            return Answer([decision]) if decision else None
        quick = replace(self._request, quick=True)
        return RoomMaker(quick, self._placer, self._mover, self._untouchable).run(FEW_MOVES)

    def _fits_without(self, victims: Sequence[Placement]) -> bool:
        with self._bookings.trial():
            for placement in victims:
                self._bookings.remove(placement.key)
            return self._admit() is not None

    def _gain(self, victim: Placement) -> float:
        ledger = self._placer.ledger
        freed: dict[int, Counter[str]] = {}
        for instance in victim.instances:
            if instance.host in ledger.index:
                on_host = freed.setdefault(ledger.index[instance.host], Counter())
                on_host.update(ledger.with_slot(instance.resources))
        return sum(self._shortfall.gain(host, amounts) for host, amounts in freed.items())

    def _enough(self, victims: Sequence[Placement]) -> list[Placement]:
        """Removes the most useful one until the chain fits, then spares those not needed."""
        left = {placement.key: placement for placement in victims}
        chosen: list[Placement] = []
        with self._bookings.trial():
            while left and not (chosen and self._fits_without(())):
                best = max(left.values(), key=lambda p: (self._gain(p), -p.chain.spec.priority))
                chosen.append(left.pop(best.key))
                self._bookings.remove(best.key)
        for victim in sorted(chosen, key=lambda placement: -placement.chain.spec.priority):
            others = [placement for placement in chosen if placement is not victim]
            if others and self._fits_without(others):
                chosen = others
        return chosen

    def _sets_of(self, victims: Sequence[Placement], most: int) -> Iterator[Sequence[Placement]]:
        """Smallest sets first, and among those the lowest priority and then the least CPU."""
        ranked = sorted(victims, key=lambda placement: -self._gain(placement))
        for size in range(1, most + 1):
            considered = size
            while considered < len(ranked) and math.comb(considered + 1, size) <= GUESSES:
                considered += 1
            yield from sorted(combinations(ranked[:considered], size), key=_harm)


def _harm(victims: Sequence[Placement]) -> tuple[list[int], int]:
    priorities = sorted((placement.chain.spec.priority for placement in victims), reverse=True)
    return priorities, sum(i.resources.get(CPU, 0) for p in victims for i in p.instances)
