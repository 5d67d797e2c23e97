"""Finds remedies for rejected chains. That is slow, so it is done once, and beside the loop."""

from dataclasses import replace

from chainfit.controller.context import Context
from chainfit.controller.jobs import Job
from chainfit.controller.pacing import Timer
from chainfit.model.plan import Rejection
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner


class Explaining:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._busy = False

    def explain_one(self, observed: Snapshot, timer: Timer) -> None:
        context = self._context
        unexplained = (
            (attempt, chain.subject_of(attempt))
            for chain in context.chains.values()
            for attempt in chain.rejected_attempts()
            if not attempt.explained
        )
        if self._busy or (found := next(unexplained, None)) is None:
            return
        attempt, subject = found
        asked = attempt.rejection
        cluster = replace(context.expected(observed), warnings=())
        answers: list[Rejection | None] = []

        def work() -> None:
            answers.append(Planner(cluster, context.settings).place(subject).rejection)

        def finished(error: Exception | None) -> None:
            self._busy = False
            if answers and answers[0] and attempt.rejection is asked:
                attempt.rejection = answers[0]

        self._busy = True
        attempt.explained = True
        context.jobs.start(Job(work, finished), timer.now)
