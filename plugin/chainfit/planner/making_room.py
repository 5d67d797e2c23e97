"""Admits a chain by moving a few running instances of other chains.

The algorithm is iterative deepening: every one move is tried, then every two, and so on, so that
the first success has the fewest. Each guess costs a search for the chain. Their number is therefore
bounded, and the moves that free the most usable room come first.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey
from chainfit.model.quantity import CPU
from chainfit.planner.bookings import Resident
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer
from chainfit.planner.question import Answer
from chainfit.planner.shortfall import shortfall_of
from chainfit.rules import mobility

FEW_MOVES = 2
"""The most that are tried for the advice in a rejection, and after a preemption."""
SMALL_CLUSTER = 24
GUESSES_IF_SMALL = 200
GUESSES = 6
GUESSES_IF_QUICK = 2
"""For each number of moves."""
DEPTH_SEARCHED = 3
"""Beyond so many moves, only the most promising one is followed at each step."""
SOURCES = 16
"""On a large cluster, only the hosts that come closest to having room give up instances."""
TARGETS = 3
"""For each instance, the targets where it is least in the way."""

_Moves = frozenset[tuple[tuple[str, str], int]]
"""The key of each instance that has moved, with its target."""


class RoomMaker:
    def __init__(
        self, request: Request, placer: Placer, mover: Mover, untouchable: Collection[ChainKey]
    ) -> None:
        self._request = request
        self._placer = placer
        self._mover = mover
        self._ledger = placer.ledger
        self._untouchable = {*untouchable, request.chain.key}
        self._seen: set[_Moves] = set()
        small = len(self._ledger.hosts) <= SMALL_CLUSTER
        self._sources = SMALL_CLUSTER if small else SOURCES
        self._guesses = GUESSES_IF_SMALL if small else GUESSES
        self._guesses_many = small and not request.quick
        if request.quick:
            self._guesses = GUESSES_IF_QUICK

    def run(self, most_moves: int) -> Answer | None:
        """Books the moves and the chain, or nothing."""
        if shortfall_of(self._request).is_beyond_moves:
            return None
        if self._guesses_many and not self._fits_if_all_left():
            return None
        for depth in range(1, most_moves + 1):
            width = round(self._guesses ** (1 / depth)) if depth <= DEPTH_SEARCHED else 1
            self._seen.clear()
            if answer := self._after_moves(depth, width, frozenset()):
                return answer
        return None

    def _fits_if_all_left(self) -> bool:
        """Whether it fits once every chain with a movable instance is gone, as moves need."""
        bookings = self._placer.bookings
        residents = (r for host in range(len(self._ledger.hosts)) for r in bookings.residents(host))
        leaving = {
            key for resident in residents if self._may_move(resident) for key in resident.chains
        }
        with bookings.trial():
            for key in sorted(leaving):
                bookings.remove(key)
            return bool(leaving and self._placer.try_to_place(self._request))

    def _fits_quickly(self) -> bool:
        """Asked first, because most guesses fail and a thorough search is slow to fail."""
        with self._placer.bookings.trial():
            return self._placer.try_to_place(replace(self._request, quick=True)) is not None

    def _after_moves(self, depth: int, width: int, done: _Moves) -> Answer | None:
        if not depth:
            hopeful = self._request.quick or self._fits_quickly()
            decision = self._placer.try_to_place(self._request) if hopeful else None
            return Answer([decision]) if decision else None
        for resident, target in self._promising_moves({key for key, _ in done})[:width]:
            together = done | {(resident.key, target)}
            if together in self._seen:  # the same moves in another order lead to the same cluster
                continue
            with self._placer.bookings.trial() as trial:
                if migration := self._mover.migrate(resident, target):
                    self._seen.add(together)
                    if answer := self._after_moves(depth - 1, width, together):
                        answer.migrations.insert(0, migration)
                        trial.keep()
                        return answer
        return None

    def _promising_moves(self, moved: Collection[tuple[str, str]]) -> list[tuple[Resident, int]]:
        ledger = self._ledger
        shortfall = shortfall_of(self._request)
        free = ledger.free(CPU)
        whole, part = shortfall.room(np.arange(len(ledger.hosts)), {})
        present = (whole + part) * shortfall.hosts
        closest_first = np.lexsort((-free, -part, ~shortfall.hosts))
        ranked = []
        for source in closest_first[: self._sources].tolist():
            for resident in self._placer.bookings.residents(source):
                if resident.key in moved or not self._may_move(resident):
                    continue
                size = ledger.with_slot(resident.instance.resources)
                targets = np.flatnonzero(self._mover.possible_targets(resident, ledger.open))
                losses = present[targets] - shortfall.progress(targets, size, -1)
                gain = shortfall.gain(source, size)
                for i in np.lexsort((free[targets], losses))[:TARGETS].tolist():
                    ranked.append(((losses[i] - gain, resident.cpu), resident, int(targets[i])))
        return [(resident, target) for _, resident, target in sorted(ranked, key=lambda m: m[0])]

    def _may_move(self, resident: Resident) -> bool:
        return (
            self._untouchable.isdisjoint(resident.chains)
            and not mobility.is_on_failed_host(self._ledger, resident.instance)
            and not self._mover.why_immovable(resident)
        )
