"""`controller.makeRoom` and `controller.preempt`: moves or removes chains for one that is rejected.

This cannot go on for ever. A chain preempts only chains of lower priority, and one that does not
start in the room that was made for it displaces nothing more until it is edited.
"""

import logging
import time
from dataclasses import replace

from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context
from chainfit.controller.jobs import claims_of
from chainfit.controller.launching import claims_for, launch_for_chain
from chainfit.controller.pacing import Timer
from chainfit.controller.shielding import shielded
from chainfit.model.placement import Placement
from chainfit.model.plan import Plan
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.planner import plan

log = logging.getLogger("chainfit")

_PAUSE_PER_PLANNING_SECOND = 4
"""The search takes at most a fifth of the loop's time."""


class Displacing:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._not_before = 0.0
        self._again_when_idle: list[Attempt] = []
        """Those that found no room while some chains were busy, and so could not be displaced."""

    def make_room_for_one(self, observed: Snapshot, timer: Timer) -> None:
        context = self._context
        settings = context.settings.controller
        if not (settings.make_room or settings.preempt):
            return
        if not context.jobs.are_writing:
            while self._again_when_idle:
                self._again_when_idle.pop().needs_room = True
        waiting = [
            (chain, attempt)
            for chain in context.chains.values()
            for attempt in chain.rejected_attempts()
            if attempt.needs_room
            and not (attempt.has_displaced or chain.conflict or chain.declaration.gone)
            and context.jobs.are_free(claims_of(chain.key, chain.running))
        ]
        if waiting and timer.reached(self._not_before) and context.has_free_worker(timer):
            began = time.perf_counter()
            self._make_room(*min(waiting, key=lambda w: w[0].turn_of(w[1])), observed)
            self._not_before = timer.now + _PAUSE_PER_PLANNING_SECOND * (
                time.perf_counter() - began
            )
            timer.reached(self._not_before)

    def _make_room(self, chain: ChainState, attempt: Attempt, observed: Snapshot) -> None:
        context = self._context
        attempt.needs_room = False
        expected = context.expected(observed)
        with context.containing(f"cannot make room for {chain.key}"):
            found = plan(
                shielded(expected, lambda p: p.key == chain.key or self._may_displace(p)),
                [chain.subject_of(attempt)],
                context.settings,
                make_room=context.settings.controller.make_room,
                preempt=context.settings.controller.preempt,
            )
            found = replace(found, before=expected)
            if found.placements and context.jobs.are_free(claims_for(found)):
                self._start(found, chain, attempt)
            elif context.jobs.are_writing and attempt not in self._again_when_idle:
                self._again_when_idle.append(attempt)

    def _may_displace(self, placement: Placement) -> bool:
        """A chain whose declaration cannot be read stays, since it could not be placed again."""
        context = self._context
        return (
            context.manages(placement.key)
            and context.chains[placement.key].wanted is not None
            and context.jobs.are_free(claims_of(placement.key, placement))
        )

    def _start(self, found: Plan, chain: ChainState, attempt: Attempt) -> None:
        context = self._context
        removed = [preemption.placement.key for preemption in found.preempted]
        steps = []
        if removed:
            steps.append(f"preempt {some_of([str(key) for key in removed])}")
        if found.migrations:
            steps.append(f"move {some_of([move.instance for move in found.migrations])}")
        if steps:
            intent = context.intends(" and ".join(steps))
            log.info("%s to make room", intent, extra={"chain": str(chain.key)})
        if context.dry_run:
            return
        for key in removed:
            context.chains[key].preempted_by = chain.key
        attempt.rejection = None
        launch_for_chain(context, found, chain, attempt)
