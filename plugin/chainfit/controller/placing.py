"""Plans the chains that are due to be placed, updated or repaired, and starts their jobs.

They go to the planner together, so that repairs leave room for one another, priority decides who
gets room, and a shared instance starts large enough for all the chains that wait for it.
"""

import logging
import time
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from chainfit.backoff import LONGEST_PAUSE
from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim, claims_of
from chainfit.controller.launching import launch_for_chain, outcome_of, plan_of
from chainfit.controller.pacing import Timer
from chainfit.errors import ChainfitError
from chainfit.executor.checks import in_order
from chainfit.model.plan import Decision
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.planner import Planner

log = logging.getLogger("chainfit")

_BATCH = 64
"""Chains in one question. Those that find no free worker are planned again in a later cycle."""
_PLANNING_SECONDS = 2.0
"""In one cycle. The remaining chains come in the next, on a newer observation."""
_FRUITLESS_REPAIR_PAUSE = LONGEST_PAUSE / 10


class _Due(NamedTuple):
    chain: ChainState
    attempt: Attempt


def place_due(context: Context, observed: Snapshot, timer: Timer) -> None:
    _Placing(context, observed, timer).run()


class _Placing:
    """The work of one cycle."""

    def __init__(self, context: Context, observed: Snapshot, timer: Timer) -> None:
        self._context = context
        self._observed = observed
        self._timer = timer
        self._waited_for: set[Claim] = set()
        """The claims of chains that were planned but must wait. Later plans build on those."""

    @cached_property
    def _expected(self) -> Snapshot:
        return self._context.expected(self._observed)

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._expected, self._context.settings, explain=False)

    def run(self) -> None:
        context = self._context
        due = sorted(self._due(), key=lambda due: due.chain.turn_of(due.attempt))
        deadline = context.clock() + _PLANNING_SECONDS
        for first in range(0, len(due), _BATCH):
            if not context.has_free_worker(self._timer):
                return
            if context.clock() > deadline and not context.dry_run:
                self._timer.again()
                return
            self._place(due[first : first + _BATCH])

    def _due(self) -> Iterator[_Due]:
        context = self._context
        for chain in context.chains.values():
            if attempt := chain.due(self._timer, context.capacity.version):
                due = _Due(chain, attempt)
                if self._may_take(claims_of(chain.key, chain.running), due):
                    yield due

    def _may_take(self, claims: frozenset[Claim], due: _Due) -> bool:
        jobs = self._context.jobs
        if jobs.are_free(claims) and self._waited_for.isdisjoint(claims):
            return True
        # A repair that would only wait is no reason to stop another that only waits.
        if due.attempt is due.chain.change or due.chain.losses:
            jobs.make_way(claims, self._timer)
        return False

    def _place(self, batch: list[_Due]) -> None:
        began = time.perf_counter()
        try:
            decisions = self._planner.place_all(
                [chain.subject_of(a) for chain, a in batch], first_come=True
            )
        except Exception as error:
            # One chain must not end the cycle of all. The planner may be half way, so it goes.
            vars(self).pop("_planner", None)
            vars(self).pop("_expected", None)
            if len(batch) == 1:
                self._note_failure(batch[0], error)
            else:
                for due in batch:
                    self._place([due])
            return
        seconds = (time.perf_counter() - began) / len(batch)
        by_key = {due.chain.key: due for due in batch}
        for decision in in_order(decisions):
            self._context.metrics.decision_seconds.observe(seconds)
            due = by_key[decision.chain.key]
            if decision.rejection:
                self._note_rejection(due, decision, seconds)
            else:
                self._start(due, decision)

    def _note_failure(self, due: _Due, error: Exception) -> None:
        if not isinstance(error, ChainfitError):
            log.exception("unexpected failure", extra={"chain": str(due.chain.key)})
        due.attempt.rejection = None
        due.attempt.ended(error, self._timer.now)
        self._timer.reached(due.attempt.not_before)
        self._context.metrics.decisions.labels("failed", "policy").inc()

    def _note_rejection(self, due: _Due, decision: Decision, seconds: float) -> None:
        context = self._context
        chain, attempt = due
        rejection = decision.rejection
        assert rejection is not None
        if attempt.rejection is None or attempt.rejection.cause != rejection.cause:
            context.metrics.decisions.labels("rejected", rejection.cause).inc()
        attempt.rejected(rejection, context.capacity.version, self._timer.now, seconds)
        if chain.repair and attempt is chain.change:
            self._timer.again()

    def _start(self, due: _Due, decision: Decision) -> None:
        context = self._context
        chain, attempt = due
        placement = decision.placement
        assert placement is not None
        attempt.rejection = None
        claims = claims_of(chain.key, chain.running, placement)
        if attempt is chain.repair and decision.change == "unchanged" and placement.ready:
            kept = "the failover setting keeps its instances there"
            attempt.error = kept if chain.stranded else "no other placement would be better"
            attempt.not_before = self._timer.now + _FRUITLESS_REPAIR_PAUSE
            self._timer.reached(attempt.not_before)
        elif context.dry_run:
            outcome = outcome_of(decision, chain, attempt)
            if not attempt.planned:
                context.metrics.decisions.labels(outcome, "").inc()
            hosts = dict.fromkeys(instance.host for instance in placement.instances)
            attempt.planned = f"it would be {outcome} on {some_of(list(hosts))}"
        elif self._may_take(claims, due) and context.has_free_worker(self._timer):
            launch_for_chain(context, plan_of(context, self._expected, [decision]), chain, attempt)
        else:
            self._waited_for |= claims
