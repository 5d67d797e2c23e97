"""Decides what each chain needs, and starts the jobs that place, update, repair and remove."""

import logging
import time
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from chainfit import deploy
from chainfit.controller.context import Context, progress_of
from chainfit.controller.jobs import SLOW_SECONDS, Job, claims_of, with_promises
from chainfit.controller.pacing import LONGEST_PAUSE, Alarm
from chainfit.controller.ports import Interrupted
from chainfit.controller.tracks import Attempt, Track, failed_hosts
from chainfit.errors import ChainfitError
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

    def interrupt_outdated(self, observed: Snapshot, alarm: Alarm) -> None:
        """A wait for a bad image must not delay its correction, nor a failover."""
        for track in self._context.tracks.values():
            if (job := track.job) and job in self._down_at_start:
                newly_down = failed_hosts(job.promises[0], observed) - self._down_at_start[job]
                if (track.outdated or newly_down) and alarm.reached(job.started + _LEAST_RUN):
                    job.interrupted = True

    def remove_gone(self, alarm: Alarm) -> None:
        context = self._context
        for key, track in context.tracks.items():
            if not track.declaration.gone or track.job:
                continue
            if context.dry_run:
                track.change.planned = (
                    "it would be left" if track.conflict else "it would be deleted"
                )
            elif not context.jobs.claimed.isdisjoint(claims := claims_of(key, track.running)):
                context.jobs.make_way(claims, alarm.reached)
            elif alarm.reached(track.change.not_before) and self._has_room(alarm):
                self._start_removal(track, alarm.now)

    def _has_room(self, alarm: Alarm) -> bool:
        return self._context.jobs.has_room(self._context.settings.controller.workers, alarm.reached)

    def _start_removal(self, track: Track, now: float) -> None:
        context, declaration, attempt = self._context, track.declaration, track.change
        ours, progress = not track.conflict, progress_of(declaration.key)

        def work() -> None:
            if ours and context.source.may_delete(declaration):
                context.adapter.delete(declaration.key, progress)
                progress("deleted")
            context.source.release(declaration)

        def finished(error: Exception | None) -> None:
            track.job = None
            attempt.ended(error, context.clock())
            context.count("delete", error)
            context.room.grew()

        claims = claims_of(declaration.key, track.running)
        track.job = context.jobs.start(Job(work, finished, claims), now)

    def place_due(self, observed: Snapshot, alarm: Alarm) -> None:
        """Running chains first, then by priority and age."""
        context, planner = self._context, None
        due = [(t, a) for t in context.tracks.values() if (a := t.due(alarm, context.room.version))]
        reserved = set(context.jobs.claimed)
        deadline = context.clock() + _PLANNING_SECONDS
        due.sort(key=lambda entry: _turn(*entry))
        for turn, (track, attempt) in enumerate(due):
            if not self._has_room(alarm):
                return
            if context.clock() > deadline and not context.dry_run:
                alarm.again()
                return
            claims = claims_of(track.declaration.key, track.running)
            if reserved.isdisjoint(claims):
                if planner is None:
                    expected = with_promises(observed, context.jobs.promises())
                    planner = Planner(expected, context.settings, explain=False)
                decision = self._decide(planner, track, attempt, alarm)
                if decision is None or not self._is_to_be_applied(decision, track, attempt):
                    continue
                claims |= claims_of(track.declaration.key, decision.placement)
                if reserved.isdisjoint(claims):
                    later = (_subject(*entry) for entry in islice(due, turn + 1, None))
                    self.start_apply(
                        self._sized_for(later, decision, observed), track, attempt, observed
                    )
                    if len(claims) > 1:
                        planner = None  # a shared instance that is resized holds its old room too
                # If it waits for its turn at a shared instance, so do those planned on top of it.
                reserved |= claims
            if not track.job and _is_pressing(track, attempt):
                context.jobs.make_way(claims, alarm.reached)

    def _decide(
        self, planner: Planner, track: Track, attempt: Attempt, alarm: Alarm
    ) -> Decision | None:
        context, began = self._context, time.perf_counter()
        try:
            decision = planner.place(_subject(track, attempt))
        except Exception as error:  # one chain must not end the cycle of all
            if not isinstance(error, ChainfitError):
                log.exception("unexpected failure", extra={"chain": str(track.declaration.key)})
            attempt.rejection = None
            attempt.ended(error, alarm.now)
            alarm.reached(attempt.not_before)
            context.metrics.decisions.labels("failed", "policy").inc()
            return None
        took = time.perf_counter() - began
        context.metrics.decision_seconds.observe(took)
        if decision.rejection is None:
            attempt.rejection = None
            return decision
        self._note_rejection(attempt, decision.rejection, alarm.now)
        attempt.not_before = alarm.now + max(1, 20 * took)
        if track.repair and attempt is track.change:
            alarm.again()
        return None

    def _sized_for(
        self, later: Iterable[ServiceChain], decision: Decision, observed: Snapshot
    ) -> Decision:
        """A shared instance starts large enough for the chains that wait, as growing is dear."""
        context = self._context
        if not (sharers := deploy.sharers_of(decision, later, observed)[:_MOST_SHARERS]):
            return decision
        expected = with_promises(observed, context.jobs.promises())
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
        former, room = attempt.rejection, self._context.room.version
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

    def _is_to_be_applied(self, decision: Decision, track: Track, attempt: Attempt) -> bool:
        assert decision.placement
        context, result = self._context, _result(decision, track, attempt)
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
        self, decision: Decision, track: Track, attempt: Attempt, observed: Snapshot
    ) -> None:
        assert decision.placement
        context, declaration = self._context, track.declaration
        placement = replace(decision.placement, origin=declaration.origin)
        result = _result(decision, track, attempt)

        def work() -> None:
            context.source.claim(declaration)
            stamped = decision._replace(placement=placement)
            deploy.carry_out(context.adapter, stamped, progress_of(placement.key))

        def finished(error: Exception | None) -> None:
            del self._down_at_start[job]
            track.job, track.outdated = None, False
            attempt.ended(error, context.clock())
            context.count("apply", error)
            if not isinstance(error, Interrupted):
                context.metrics.decisions.labels(*(_FAILED if error else (result, ""))).inc()
            elif job.only_waits:
                attempt.not_before = context.clock() + SLOW_SECONDS
            if error is None:
                track.applied_at = context.clock()
            if error or result != "placed":
                context.room.grew()

        job = Job(work, finished, claims_of(placement.key, track.running, placement), (placement,))
        job.only_waits = result == "repaired" and decision.change == "unchanged"
        self._down_at_start[job] = failed_hosts(placement, observed)
        track.job, track.outdated = job, False
        context.jobs.start(job, context.clock())

    def explain_one(self, expected: Snapshot, alarm: Alarm) -> None:
        """Finding a remedy is slow, so it is done once, and beside the loop."""
        context = self._context
        unexplained = (
            (track, attempt)
            for track in context.tracks.values()
            for attempt in (track.change if track.differs else None, track.repair)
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
        context.jobs.start(Job(work, finished), alarm.now)


_RESULTS = {"new": "placed", "updated": "updated", "repaired": "repaired", "unchanged": "adopted"}
_FAILED = ("failed", "platform")


def _result(decision: Decision, track: Track, attempt: Attempt) -> str:
    return "repaired" if attempt is track.repair else _RESULTS[decision.change]


def _is_pressing(track: Track, attempt: Attempt) -> bool:
    return attempt is track.change or track.stranded


def _differ(a: Rejection, b: Rejection) -> bool:
    return not a.reason.startswith(b.reason)


def _subject(track: Track, attempt: Attempt) -> ServiceChain:
    running = track.running.chain if track.running else None
    chain = track.declaration.chain if attempt is track.change else running
    assert chain
    return chain


def _turn(track: Track, attempt: Attempt) -> tuple[object, ...]:
    priority, declaration = _subject(track, attempt).spec.priority, track.declaration
    return track.running is None, -priority, declaration.since, declaration.key
