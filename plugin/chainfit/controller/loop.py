"""One level-triggered cycle: it compares all that is declared with all that runs."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable

from chainfit.controller.autoscaling import Autoscaling
from chainfit.controller.chain_state import ChainState
from chainfit.controller.consolidating import Consolidating
from chainfit.controller.context import Context
from chainfit.controller.displacing import Displacing
from chainfit.controller.draining import follow_drains
from chainfit.controller.explaining import Explaining
from chainfit.controller.jobs import claims_of
from chainfit.controller.launching import interrupt_outdated
from chainfit.controller.pacing import Timer
from chainfit.controller.placing import place_due
from chainfit.controller.removing import remove_gone
from chainfit.controller.reporting import report_of
from chainfit.controller.requesting import Requesting
from chainfit.controller.spare_capacity import SpareCapacity
from chainfit.health import health_of_chains
from chainfit.interfaces import Reading
from chainfit.model.chain import ChainKey
from chainfit.model.health import Health
from chainfit.model.snapshot import Snapshot

log = logging.getLogger("chainfit")

_TROUBLED = frozenset(["degraded", "rejected", "failed", "invalid", "conflict"])
_SHORTEST_WAIT = 0.01


class Loop:
    """`term` is None on a standby, and changes whenever another replica may have led meanwhile."""

    def __init__(
        self,
        context: Context,
        term: Callable[[], int | None] = lambda: 0,
        refresh: Callable[[], None] = lambda: None,
    ) -> None:
        self._context = context
        self._term = term
        self._refresh = refresh
        self._displacing = Displacing(context)
        self._autoscaling = Autoscaling(context)
        self._requesting = Requesting(context)
        self._explaining = Explaining(context)
        self._spare_capacity = SpareCapacity(context)
        self._consolidating = Consolidating(context)
        self._acting_in: int | None = None
        self._warned: set[str] = set()
        self._judged: Snapshot | None = None
        self._health: dict[ChainKey, Health] = {}

    def cycle(self) -> float:
        """Returns the time at which there is more to do even if nothing happens."""
        context = self._context
        # Jobs are collected first, so that each is either still reserved or wholly observed.
        context.jobs.collect()
        acting = self._follow_leadership()
        observed = context.adapter.observe()
        reading = context.source.read(observed.running)
        context.metrics.observed(observed, len(reading.problems))
        timer = Timer(context.clock())
        if reading.again_in is not None:
            timer.reached(timer.now + max(reading.again_in, _SHORTEST_WAIT))
        if acting:
            self._update_chains(reading, observed, timer.now)
            self._act(observed, timer)
            self._report()
            # A change under way causes warnings of its own, which would only alarm.
            changing = context.jobs.are_writing
            self._warn([*reading.problems, *(() if changing else observed.warnings)])
        return timer.next

    def _act(self, observed: Snapshot, timer: Timer) -> None:
        """What matters more comes first, and so gets the workers and the room."""
        context = self._context
        interrupt_outdated(context, observed, timer)
        remove_gone(context, timer)
        context.capacity.follow(context.expected(observed), wanted=self._is_room_wanted())
        place_due(context, observed, timer)
        follow_drains(context, observed, timer)
        self._displacing.make_room_for_one(observed, timer)
        self._autoscaling.advance(observed, timer)
        self._requesting.show_demand(observed, timer)
        self._explaining.explain_one(observed, timer)
        self._spare_capacity.restore_hosts(observed, timer)
        self._spare_capacity.shrink_shared(observed, timer)
        self._consolidating.advance(observed, timer)

    def _is_room_wanted(self) -> bool:
        chains = self._context.chains.values()
        return any(chain.resize.rejection or any(chain.rejected_attempts()) for chain in chains)

    def _follow_leadership(self) -> bool:
        context = self._context
        term = self._term()
        if term != self._acting_in:
            context.jobs.interrupt_all()
            context.chains.clear()
            context.metrics.chains = None
            self._consolidating.start_over()
            self._requesting.start_over()
            if term is not None:
                self._refresh()
            self._acting_in = term
        return term is not None

    def _update_chains(self, reading: Reading, observed: Snapshot, now: float) -> None:
        context = self._context
        declared = {declaration.key: declaration for declaration in reading.declarations}
        for key, chain in list(context.chains.items()):
            # A removal that failed near its end may have left no record to be found by.
            unfinished = chain.declaration.gone and chain.change.error
            if key not in declared and key not in observed.running and unfinished:
                declared[key] = chain.declaration
            elif key not in declared and not chain.job:
                del context.chains[key]
        health = self._health_in(observed)
        for key, declaration in declared.items():
            chain = context.chains.get(key) or ChainState(declaration)
            context.chains[key] = chain
            if chain.declare(declaration):
                # The edit may have removed the cause for which hosts refused the chain.
                context.refusals.forget(key)
            if chain.moving:
                # A cache may lag behind the end of a move too.
                chain.applied_at = now
            chain.moving = not chain.job and not context.jobs.are_free(claims_of(key))
            chain.observe(observed, health.get(key), now)

    def _health_in(self, observed: Snapshot) -> dict[ChainKey, Health]:
        """Judging every chain costs more than all the rest of an idle cycle, so it is reused."""
        if observed != self._judged:
            self._health = health_of_chains(observed)
            self._judged = observed
        return self._health

    def _report(self) -> None:
        context = self._context
        reports = []
        for key, chain in context.chains.items():
            report = report_of(chain)
            reports.append(report)
            if chain.logged != (report.state, report.message):
                chain.logged = report.state, report.message
                troubled = report.state in _TROUBLED or report.blocked
                text = ": ".join(filter(None, chain.logged))
                extra = {"chain": str(key), "state": report.state}
                log.log(logging.WARNING if troubled else logging.INFO, text, extra=extra)
        context.metrics.chains = Counter(report.state for report in reports)
        if not context.dry_run:
            context.source.publish(reports)

    def _warn(self, warnings: Iterable[str]) -> None:
        """Each warning is logged once for as long as it lasts."""
        current = set(warnings)
        for warning in sorted(current - self._warned):
            log.warning(warning)
        self._warned = current | self._warned if self._context.jobs.are_writing else current
