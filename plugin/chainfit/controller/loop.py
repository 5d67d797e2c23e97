"""One level-triggered cycle: it compares all that is declared with all that runs."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable

from chainfit.controller.changes import Changes
from chainfit.controller.context import Context
from chainfit.controller.jobs import claims_of, with_promises
from chainfit.controller.pacing import Alarm
from chainfit.controller.ports import Reading
from chainfit.controller.tracks import Track
from chainfit.controller.upkeep import Upkeep
from chainfit.model.snapshot import Snapshot

log = logging.getLogger("chainfit")

_TROUBLED = frozenset(["degraded", "rejected", "failed", "invalid", "conflict"])


class Loop:
    """`term` is None on a standby, and changes whenever another replica may have led meanwhile."""

    def __init__(
        self,
        context: Context,
        term: Callable[[], int | None] = lambda: 0,
        refresh: Callable[[], None] = lambda: None,
    ) -> None:
        self._context, self._term, self._refresh = context, term, refresh
        self._changes = Changes(context)
        self._upkeep = Upkeep(context, self._changes)
        self._acting_in: int | None = None
        self._warned: set[str] = set()

    def cycle(self) -> float:
        """Returns the time at which there is more to do even if nothing happens."""
        context, changes, upkeep = self._context, self._changes, self._upkeep
        # Before observing, so that each job is either still promised or wholly observed.
        context.jobs.collect()
        acting = self._follow_leadership()
        observed = context.adapter.observe()
        reading = context.source.read(observed.running)
        context.metrics.observed(observed, len(reading.problems))
        alarm = Alarm(context.clock())
        if reading.again_in is not None:
            alarm.reached(alarm.now + max(reading.again_in, 0.01))
        if not acting:
            return alarm.next

        self._update_tracks(reading, observed, alarm.now)
        changes.interrupt_outdated(observed, alarm)
        changes.remove_gone(alarm)
        expected = with_promises(observed, context.jobs.promises())
        context.room.follow(expected, wanted=any(map(_is_rejected, context.tracks.values())))
        changes.place_due(observed, alarm)

        expected = with_promises(observed, context.jobs.promises())
        changes.explain_one(expected, alarm)
        upkeep.replenish(expected, alarm)
        upkeep.trim_shared(expected, alarm)
        upkeep.consolidate(with_promises(observed, context.jobs.promises()), alarm)
        self._report([*reading.problems, *(() if context.jobs.active else observed.warnings)])
        return alarm.next

    def _follow_leadership(self) -> bool:
        context, term = self._context, self._term()
        if term != self._acting_in:
            context.jobs.interrupt_all()
            context.tracks.clear()
            context.metrics.chains = None
            self._upkeep.forget()
            if term is not None:
                self._refresh()
            self._acting_in = term
        return term is not None

    def _update_tracks(self, reading: Reading, observed: Snapshot, now: float) -> None:
        tracks = self._context.tracks
        declared = {declaration.key: declaration for declaration in reading.declarations}
        for key, track in list(tracks.items()):
            # A removal that failed near its end may have left no record to be found by.
            unfinished = track.declaration.gone and track.change.error
            if key not in declared and key not in observed.running and unfinished:
                declared[key] = track.declaration
            elif key not in declared and not track.job:
                del tracks[key]
        for key, declaration in declared.items():
            track = tracks.setdefault(key, Track(declaration))
            if track.moving:
                track.applied_at = now  # a cache may lag behind the end of a move too
            track.moving = not track.job and claims_of(key) <= self._context.jobs.claimed
            track.update(declaration, observed, now)

    def _report(self, warnings: Iterable[str]) -> None:
        context, reports = self._context, []
        for key, track in context.tracks.items():
            reports.append(report := track.report())
            if track.logged != (report.state, report.message):
                track.logged = report.state, report.message
                level = logging.WARNING if report.state in _TROUBLED else logging.INFO
                text = ": ".join(filter(None, track.logged))
                log.log(level, text, extra={"chain": str(key), "state": report.state})
        context.metrics.chains = Counter(report.state for report in reports)
        if not context.dry_run:
            context.source.publish(reports)
        current = set(warnings)
        for warning in sorted(current - self._warned):
            log.warning(warning)
        self._warned = current | self._warned if context.jobs.active else current


def _is_rejected(track: Track) -> bool:
    return bool(track.change.rejection or (track.repair and track.repair.rejection))
