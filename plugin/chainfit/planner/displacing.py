"""Gets room for a wanted chain from the other chains, by the mildest means that works.

First come the edits that free room anyway, then moves, and last the removal of lower priorities.
A plan's removals and moves are carried out before its decisions, so a chain that has a change
booked is neither moved nor removed.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.embedding.request import Request
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision, Preemption
from chainfit.planner.making_room import FEW_MOVES, RoomMaker
from chainfit.planner.moving import Mover
from chainfit.planner.placing import Placer
from chainfit.planner.preempting import Preemptor
from chainfit.planner.question import Answer, Question

Decided = dict[ChainKey, Decision]


class Displacer:
    def __init__(self, question: Question, placer: Placer, mover: Mover) -> None:
        self._question = question
        self._placer = placer
        self._mover = mover
        self._ledger = placer.ledger
        preemptible = self._ledger.running if question.preempt else ()
        self._before_moves = {key: self._ledger.placement(key) for key in preemptible}
        self.done = Answer()
        """The moves and removals so far."""

    def shrink(self, edited: Iterable[ServiceChain]) -> Decided:
        """Books the edits that free something and take no more, whatever their priority."""
        ledger = self._ledger
        bookings = self._placer.bookings

        def free() -> Vector:
            return np.concatenate([ledger.network.free, *map(ledger.free, ledger.resources)])

        shrunk = {}
        for chain in edited:
            with bookings.trial() as trial, bookings.finishing_first():
                before = free()
                decision = self._placer.try_to_place(self._placer.request_for(chain))
                after = free()
                if decision and (after >= before).all() and (after > before).any():
                    shrunk[chain.key] = decision
                    trial.keep()
        return shrunk

    def admit(self, request: Request, decided: Decided, edited: Sequence[ServiceChain]) -> Decided:
        """Books the chain, after those of `edited` that it needs to shrink. Empty if it cannot."""
        question = self._question
        changed = _changed(decided)
        answer = None
        if question.preempt:
            settled = {*decided, request.chain.key}
            waiting = (c for c in edited if c.key in self._ledger.running and c.key not in settled)
            answer = self._after_shrinking(request, waiting, changed)
        answer = answer or self._after_moves(request, changed)
        if answer is None and question.preempt:
            answer = self._after_preempting(request, changed)
        if answer is None:
            return {}
        self.done.extend(replace(answer, decisions=[]))
        return {decision.chain.key: decision for decision in answer.decisions}

    def advice_on_moves(self, request: Request, decided: Decided) -> str:
        if self._question.make_room or not self._ledger.running:
            return ""
        with self._placer.bookings.trial():
            quick = replace(request, quick=True)
            answer = RoomMaker(quick, self._placer, self._mover, _changed(decided)).run(FEW_MOVES)
        moves = len(answer.migrations) if answer else 0
        return f"it fits with --make-room, after {moves} move{'s' * (moves > 1)}" if moves else ""

    def _after_moves(self, request: Request, untouchable: set[ChainKey]) -> Answer | None:
        maker = RoomMaker(request, self._placer, self._mover, untouchable)
        return maker.run(self._question.make_room)

    def _after_shrinking(
        self, request: Request, edited: Iterable[ServiceChain], changed: set[ChainKey]
    ) -> Answer | None:
        with self._placer.bookings.trial() as trial:
            if not (shrunk := self.shrink(edited)):
                return None
            placed = self._placer.try_to_place(request)
            answer = Answer([placed]) if placed else self._after_moves(request, {*changed, *shrunk})
            if answer:
                answer.decisions[:0] = shrunk.values()
                trial.keep()
            return answer

    def _after_preempting(self, request: Request, changed: set[ChainKey]) -> Answer | None:
        """A chain that is removed need not move first, unless others count on that move."""
        chain = request.chain
        done = self.done
        spared = {c.key for c in self._question.wanted if c.spec.priority >= chain.spec.priority}
        for move in done.migrations:
            if len(move.placements) > 1 or self._ledger.substrate.host_named[move.target].released:
                spared |= {placement.key for placement in move.placements}
        answer = Preemptor(request, self._placer, self._mover, changed).run(spared)
        if answer:
            removed = [preemption.placement.key for preemption in answer.preempted]
            answer.preempted = [Preemption(self._before_moves[key], chain.key) for key in removed]
            done.migrations = [move for move in done.migrations if move.chain not in removed]
        return answer


def _changed(decided: Decided) -> set[ChainKey]:
    return {key for key, d in decided.items() if d.placement and d.change != "unchanged"}
