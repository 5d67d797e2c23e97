"""One level-triggered cycle: it compares all that is declared with all that runs."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable

from chainfit.controller.chain_state import ChainState
from chainfit.controller.changes import Changes
from chainfit.controller.context import Context
from chainfit.controller.jobs import claims_of, with_reservations
from chainfit.controller.maintenance import Maintenance
from chainfit.controller.pacing import Timer
from chainfit.health import health_of_chains
from chainfit.interfaces import Reading, Report
from chainfit.model.health import Health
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
        self._maintenance = Maintenance(context, self._changes)
        self._acting_in: int | None = None
        self._warned: set[str] = set()

    def cycle(self) -> float:
        """Returns the time at which there is more to do even if nothing happens."""
        context, changes, maintenance = self._context, self._changes, self._maintenance
        # Before observing, so that each job is either still promised or wholly observed.
        context.jobs.collect()
        acting = self._follow_leadership()
        observed = context.adapter.observe()
        reading = context.source.read(observed.running)
        context.metrics.observed(observed, len(reading.problems))
        timer = Timer(context.clock())
        if reading.again_in is not None:
            timer.reached(timer.now + max(reading.again_in, 0.01))
        if not acting:
            return timer.next

        self._update_chains(reading, observed, timer.now)
        changes.interrupt_outdated(observed, timer)
        changes.remove_gone(timer)
        expected = with_reservations(observed, context.jobs.reservations())
        context.capacity.follow(expected, wanted=any(map(_is_rejected, context.chains.values())))
        changes.place_due(observed, timer)

        expected = with_reservations(observed, context.jobs.reservations())
        changes.explain_one(expected, timer)
        maintenance.replenish(expected, timer)
        maintenance.trim_shared(expected, timer)
        maintenance.consolidate(with_reservations(observed, context.jobs.reservations()), timer)
        self._report(
            observed, [*reading.problems, *(() if context.jobs.active else observed.warnings)]
        )
        return timer.next

    def _follow_leadership(self) -> bool:
        context, term = self._context, self._term()
        if term != self._acting_in:
            context.jobs.interrupt_all()
            context.chains.clear()
            context.metrics.chains = None
            self._maintenance.forget()
            if term is not None:
                self._refresh()
            self._acting_in = term
        return term is not None

    def _update_chains(self, reading: Reading, observed: Snapshot, now: float) -> None:
        chains = self._context.chains
        declared = {declaration.key: declaration for declaration in reading.declarations}
        for key, state in list(chains.items()):
            # A removal that failed near its end may have left no record to be found by.
            unfinished = state.declaration.gone and state.change.error
            if key not in declared and key not in observed.running and unfinished:
                declared[key] = state.declaration
            elif key not in declared and not state.job:
                del chains[key]
        for key, declaration in declared.items():
            state = chains.setdefault(key, ChainState(declaration))
            if state.moving:
                state.applied_at = now  # a cache may lag behind the end of a move too
            state.moving = not state.job and claims_of(key) <= self._context.jobs.claimed
            state.update(declaration, observed, now)

    def _report(self, observed: Snapshot, warnings: Iterable[str]) -> None:
        context, reports = self._context, []
        health = health_of_chains(observed)
        for key, state in context.chains.items():
            reports.append(report := _with_health(state.report(), health.get(key)))
            if state.logged != (report.state, report.message):
                state.logged = report.state, report.message
                level = logging.WARNING if report.state in _TROUBLED else logging.INFO
                text = ": ".join(filter(None, state.logged))
                log.log(level, text, extra={"chain": str(key), "state": report.state})
        context.metrics.chains = Counter(report.state for report in reports)
        if not context.dry_run:
            context.source.publish(reports)
        current = set(warnings)
        for warning in sorted(current - self._warned):
            log.warning(warning)
        self._warned = current | self._warned if context.jobs.active else current


def _with_health(report: Report, health: Health | None) -> Report:
    """A chain can suffer before there is anything to repair, as on a host that has just failed."""
    if health is None or report.running is None:
        return report
    if report.state == "running" and health.state != "healthy":
        report = report._replace(state="degraded", message=health.reason)
    return report._replace(health=health, serving=report.serving and health.state != "down")


def _is_rejected(state: ChainState) -> bool:
    return bool(state.change.rejection or (state.repair and state.repair.rejection))
