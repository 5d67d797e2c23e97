"""Decides what each chain needs, and starts the jobs that place, update, repair and remove."""

import logging
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from chainfit.backoff import LONGEST_PAUSE
from chainfit.controller.chain_state import Attempt, ChainState, failed_hosts
from chainfit.controller.context import Context, progress_of
from chainfit.controller.jobs import SLOW_SECONDS, Job, claims_of, with_reservations
from chainfit.controller.pacing import Timer
from chainfit.errors import ChainfitError
from chainfit.executor.chains import carry_out, sharers_of
from chainfit.interfaces import Interrupted
from chainfit.model.chain import ServiceChain
from chainfit.model.plan import Decision, Rejection
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.planner import Planner

log = logging.getLogger("chainfit")

_LEAST_RUN = 3.0
"""Seconds for which a job may finish what is no longer wanted, which is tidier than stopping."""
_MOST_SHARERS = 64
_PLANNING_SECONDS = 2.0
"""In one cycle. The remaining chains come in the next, on a newer observation."""


class Changes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._explaining = False
        self._down_at_start: dict[Job, set[str]] = {}

    def interrupt_outdated(self, observed: Snapshot, timer: Timer) -> None:
        """A wait for a bad image must not delay its correction, nor a failover."""
        for state in self._context.chains.values():
            if (job := state.job) and job in self._down_at_start:
                newly_down = failed_hosts(job.reservations[0], observed) - self._down_at_start[job]
                if (state.outdated or newly_down) and timer.reached(job.started + _LEAST_RUN):
                    job.interrupted = True

    def remove_gone(self, timer: Timer) -> None:
        context = self._context
        for key, state in context.chains.items():
            if not state.declaration.gone or state.job:
                continue
            if context.dry_run:
                state.change.planned = (
                    "it would be left" if state.conflict else "it would be deleted"
                )
            elif not context.jobs.claimed.isdisjoint(claims := claims_of(key, state.running)):
                context.jobs.make_way(claims, timer.reached)
            elif timer.reached(state.change.not_before) and self._has_room(timer):
                self._start_removal(state, timer.now)

    def _has_room(self, timer: Timer) -> bool:
        return self._context.jobs.has_room(self._context.settings.controller.workers, timer.reached)

    def _start_removal(self, state: ChainState, now: float) -> None:
        context, declaration, attempt = self._context, state.declaration, state.change
        ours, progress = not state.conflict, progress_of(declaration.key)

        def work() -> None:
            if ours and context.source.may_delete(declaration):
                context.adapter.delete(declaration.key, progress)
                progress("deleted")
            context.source.release(declaration)

        def finished(error: Exception | None) -> None:
            state.job = None
            attempt.ended(error, context.clock())
            context.count("delete", error)
            context.capacity.grew()

        claims = claims_of(declaration.key, state.running)
        state.job = context.jobs.start(Job(work, finished, claims), now)

    def place_due(self, observed: Snapshot, timer: Timer) -> None:
        """Running chains first, then by priority and age."""
        context, planner = self._context, None
        due = [
            (t, a) for t in context.chains.values() if (a := t.due(timer, context.capacity.version))
        ]
        reserved = set(context.jobs.claimed)
        deadline = context.clock() + _PLANNING_SECONDS
        due.sort(key=lambda entry: _turn(*entry))
        for turn, (state, attempt) in enumerate(due):
            if not self._has_room(timer):
                return
            if context.clock() > deadline and not context.dry_run:
                timer.again()
                return
            claims = claims_of(state.declaration.key, state.running)
            if reserved.isdisjoint(claims):
                if planner is None:
                    expected = with_reservations(observed, context.jobs.reservations())
                    planner = Planner(expected, context.settings, explain=False)
                decision = self._decide(planner, state, attempt, timer)
                if decision is None or not self._is_to_be_applied(decision, state, attempt):
                    continue
                claims |= claims_of(state.declaration.key, decision.placement)
                if reserved.isdisjoint(claims):
                    later = (_subject(*entry) for entry in islice(due, turn + 1, None))
                    self.start_apply(
                        self._sized_for(later, decision, observed), state, attempt, observed
                    )
                    if len(claims) > 1:
                        planner = None  # a shared instance that is resized holds its old room too
                # If it waits for its turn at a shared instance, so do those planned on top of it.
                reserved |= claims
            if not state.job and _is_pressing(state, attempt):
                context.jobs.make_way(claims, timer.reached)

    def _decide(
        self, planner: Planner, state: ChainState, attempt: Attempt, timer: Timer
    ) -> Decision | None:
        context, began = self._context, time.perf_counter()
        try:
            decision = planner.place(_subject(state, attempt))
        except Exception as error:  # one chain must not end the cycle of all
            if not isinstance(error, ChainfitError):
                log.exception("unexpected failure", extra={"chain": str(state.declaration.key)})
            attempt.rejection = None
            attempt.ended(error, timer.now)
            timer.reached(attempt.not_before)
            context.metrics.decisions.labels("failed", "policy").inc()
            return None
        took = time.perf_counter() - began
        context.metrics.decision_seconds.observe(took)
        if decision.rejection is None:
            attempt.rejection = None
            return decision
        self._note_rejection(attempt, decision.rejection, timer.now)
        attempt.not_before = timer.now + max(1, 20 * took)
        if state.repair and attempt is state.change:
            timer.again()
        return None

    def _sized_for(
        self, later: Iterable[ServiceChain], decision: Decision, observed: Snapshot
    ) -> Decision:
        """A shared instance starts large enough for the chains that wait, as growing is dear."""
        context = self._context
        if not (sharers := sharers_of(decision, later, observed)[:_MOST_SHARERS]):
            return decision
        expected = with_reservations(observed, context.jobs.reservations())
        planner = Planner(expected, context.settings, explain=False)
        try:
            joint = planner.place_all([decision.chain, *sharers])[0]
        except Exception:  # whichever chain is at fault is told so when its own turn comes
            return decision
        alone, together = (
            [(i.name, i.host) for i in d.placement.instances] if d.placement else None
            for d in (decision, joint)
        )
        return joint if together == alone else decision

    def _note_rejection(self, attempt: Attempt, rejection: Rejection, now: float) -> None:
        """Its figures change with every pod, so the wording is renewed only now and then."""
        former, room = attempt.rejection, self._context.capacity.version
        old = now >= attempt.rejected_at + LONGEST_PAUSE
        if former is None or former.cause != rejection.cause:
            self._context.metrics.decisions.labels("rejected", rejection.cause).inc()
        if (
            former is None
            or former.cause != rejection.cause
            or (old and _differ(former, rejection))
        ):
            attempt.rejection, attempt.explained = rejection, False
        if old or former is None:
            attempt.rejected_at = now
        attempt.room, attempt.error, attempt.planned = room, "", ""

    def _is_to_be_applied(self, decision: Decision, state: ChainState, attempt: Attempt) -> bool:
        assert decision.placement
        context, result = self._context, _result(decision, state, attempt)
        if result == "repaired" and decision.change == "unchanged" and decision.placement.ready:
            attempt.error = "the failover setting keeps its instances there"
            attempt.not_before = context.clock() + LONGEST_PAUSE / 10
            return False
        if context.dry_run:
            if not attempt.planned:
                context.metrics.decisions.labels(result, "").inc()
            hosts = dict.fromkeys(instance.host for instance in decision.placement.instances)
            attempt.planned = f"it would be {result} on {some_of(list(hosts))}"
        return not context.dry_run

    def start_apply(
        self, decision: Decision, state: ChainState, attempt: Attempt, observed: Snapshot
    ) -> None:
        assert decision.placement
        context, declaration = self._context, state.declaration
        placement = replace(decision.placement, origin=declaration.origin)
        result = _result(decision, state, attempt)

        def work() -> None:
            context.source.claim(declaration)
            stamped = decision._replace(placement=placement)
            carry_out(context.adapter, stamped, progress_of(placement.key))

        def finished(error: Exception | None) -> None:
            del self._down_at_start[job]
            state.job, state.outdated = None, False
            attempt.ended(error, context.clock())
            context.count("apply", error)
            if not isinstance(error, Interrupted):
                context.metrics.decisions.labels(*(_FAILED if error else (result, ""))).inc()
            elif job.only_waits:
                attempt.not_before = context.clock() + SLOW_SECONDS
            if error is None:
                state.applied_at = context.clock()
            if error or result != "placed":
                context.capacity.grew()

        job = Job(work, finished, claims_of(placement.key, state.running, placement), (placement,))
        job.only_waits = result == "repaired" and decision.change == "unchanged"
        self._down_at_start[job] = failed_hosts(placement, observed)
        state.job, state.outdated = job, False
        context.jobs.start(job, context.clock())

    def explain_one(self, expected: Snapshot, timer: Timer) -> None:
        """Finding a remedy is slow, so it is done once, and beside the loop."""
        context = self._context
        unexplained = (
            (state, attempt)
            for state in context.chains.values()
            for attempt in (state.change if state.differs else None, state.repair)
            if attempt and attempt.rejection and not attempt.explained
        )
        if self._explaining or (found := next(unexplained, None)) is None:
            return
        attempt, chain, asked = found[1], _subject(*found), found[1].rejection
        cluster, answers = replace(expected, warnings=()), list[Rejection | None]()

        def work() -> None:
            answers.append(Planner(cluster, context.settings).place(chain).rejection)

        def finished(error: Exception | None) -> None:
            self._explaining = False
            if answers and answers[0] and attempt.rejection is asked:
                attempt.rejection = answers[0]

        self._explaining = attempt.explained = True
        context.jobs.start(Job(work, finished), timer.now)


_RESULTS = {"new": "placed", "updated": "updated", "repaired": "repaired", "unchanged": "adopted"}
_FAILED = ("failed", "platform")


def _result(decision: Decision, state: ChainState, attempt: Attempt) -> str:
    return "repaired" if attempt is state.repair else _RESULTS[decision.change]


def _is_pressing(state: ChainState, attempt: Attempt) -> bool:
    return attempt is state.change or state.stranded


def _differ(a: Rejection, b: Rejection) -> bool:
    return not a.reason.startswith(b.reason)


def _subject(state: ChainState, attempt: Attempt) -> ServiceChain:
    running = state.running.chain if state.running else None
    chain = state.declaration.chain if attempt is state.change else running
    assert chain
    return chain


def _turn(state: ChainState, attempt: Attempt) -> tuple[object, ...]:
    priority, declaration = _subject(state, attempt).spec.priority, state.declaration
    return state.running is None, -priority, declaration.since, declaration.key
