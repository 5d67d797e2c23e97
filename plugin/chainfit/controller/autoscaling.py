"""`autoscale`: resizes chains from their measured traffic, through the ordinary edit."""

import math
import time
from typing import NamedTuple

from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context
from chainfit.controller.jobs import Job
from chainfit.controller.launching import claims_for, launch_for_chain, plan_of
from chainfit.controller.pacing import Timer
from chainfit.controller.scaler import Scaler, rounded_up
from chainfit.controller.traffic import Measurement, TrafficMeter
from chainfit.model.autoscale import Autoscale
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision
from chainfit.model.quantity import SECOND, show_bandwidth
from chainfit.model.scaling import scaled_to
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner

_STALE_INTERVALS = 3
"""After this many intervals without a measurement, the last one no longer counts."""
_LEAST_GROWTH = 1.03
"""Where the whole growth does not fit, a smaller step than this is not worth a change."""
_ALIKE = 0.1
"""Sizes that differ by less than this share count as the same request."""


class _Scaled(NamedTuple):
    """A running chain that has `autoscale`."""

    chain: ChainState
    declared: ServiceChain
    autoscale: Autoscale
    size: int


class Autoscaling:
    def __init__(self, context: Context) -> None:
        settings = context.settings.controller.autoscale
        self._context = context
        self._interval = settings.interval / SECOND
        self._down_after = settings.down_after / SECOND
        self._meter = TrafficMeter(context.adapter, context.settings.load, context.clock)
        self._scalers: dict[ChainKey, Scaler] = {}
        self._sizes: dict[ChainKey, int] = {}
        """What each chain was sized for when it was last seen without a job."""
        self._last_tried: dict[ChainKey, int] = {}
        self._gaps: dict[ChainKey, str] = {}
        """Why the last round gave no measurement of a chain."""
        self._next_round = 0.0
        self._measuring = False

    def advance(self, observed: Snapshot, timer: Timer) -> None:
        scaled = self._scaled_chains()
        if scaled and not self._measuring and timer.reached(self._next_round):
            self._start_measuring(scaled, timer.now)
        for entry in sorted(scaled, key=lambda entry: -entry.declared.spec.priority):
            with self._context.containing(f"cannot resize {entry.chain.key}"):
                self._follow_traffic(entry, observed, timer)

    def _scaled_chains(self) -> list[_Scaled]:
        """Also forgets the chains that are no longer among them."""
        context = self._context
        scaled = {}
        for key, chain in context.chains.items():
            declared = chain.declaration.chain
            if declared and declared.spec.autoscale and chain.running and context.manages(key):
                size = chain.running.chain.spec.bandwidth
                scaled[key] = _Scaled(chain, declared, declared.spec.autoscale, size)
            else:
                chain.autoscale_note = ""
        for key in self._scalers.keys() - scaled.keys():
            del self._scalers[key], self._sizes[key]
            self._last_tried.pop(key, None)
        for key in scaled.keys() - self._scalers.keys():
            self._scalers[key] = Scaler(self._down_after, _STALE_INTERVALS * self._interval)
            self._sizes[key] = scaled[key].size
        return list(scaled.values())

    def _start_measuring(self, scaled: list[_Scaled], now: float) -> None:
        context = self._context
        queries = {entry.chain.key: entry.autoscale.query for entry in scaled}
        measured: dict[ChainKey, Measurement] = {}

        def work() -> None:
            measured.update(self._meter.measure(queries))

        def finished(error: Exception | None) -> None:
            self._measuring = False
            self._gaps = {key: why for key, why in measured.items() if isinstance(why, str)}
            for key, bps in measured.items():
                if key in self._scalers and not isinstance(bps, str):
                    self._scalers[key].record(bps, context.clock())

        self._measuring = True
        self._next_round = now + self._interval
        context.jobs.start(Job(work, finished), now)

    def _follow_traffic(self, entry: _Scaled, observed: Snapshot, timer: Timer) -> None:
        context = self._context
        chain = entry.chain
        scaler = self._scalers[chain.key]
        assert chain.running is not None
        if chain.differs or not context.is_idle(chain.running):
            return
        if entry.size != self._sizes[chain.key]:
            scaler.resized(self._sizes[chain.key], entry.size, timer.now)
            self._sizes[chain.key] = entry.size
            chain.resize = Attempt()
        target = scaler.target(entry.size, entry.autoscale, timer.now)
        if target == entry.size:
            chain.resize = Attempt()
            gap = None if scaler.is_fresh(timer.now) else self._gaps.get(chain.key)
            chain.autoscale_note = f"autoscale has no measurement: {gap}" if gap else ""
            return
        # A rejection says little about quite another size.
        if not math.isclose(target, self._last_tried.get(chain.key, 0), rel_tol=_ALIKE):
            chain.resize.rejection = None
        if chain.resize.is_due(timer, context.capacity.version) and context.has_free_worker(timer):
            self._resize(entry, target, context.expected(observed), timer)

    def _resize(self, entry: _Scaled, target: int, expected: Snapshot, timer: Timer) -> None:
        context = self._context
        chain = entry.chain
        attempt = chain.resize
        began = time.perf_counter()
        self._last_tried[chain.key] = target
        # If planning itself fails, it is not tried again in every cycle.
        attempt.not_before = timer.now + self._interval
        whole = self._decide(entry, target, expected)
        decision = whole if whole.placement else self._largest_growth(entry, target, expected)
        chain.autoscale_note = ""
        if whole.rejection:
            seconds = time.perf_counter() - began
            attempt.rejected(whole.rejection, context.capacity.version, timer.now, seconds)
            attempt.not_before = max(attempt.not_before, timer.now + self._interval)
            chain.autoscale_note = (
                f"its traffic calls for {show_bandwidth(target)}, "
                f"which does not fit: {whole.rejection.reason}"
            )
        if decision is None:
            return
        plan = plan_of(context, expected, [decision])
        if context.dry_run:
            size = show_bandwidth(decision.chain.spec.bandwidth)
            attempt.planned = f"it would be sized for {size}"
        elif context.jobs.are_free(claims_for(plan)):
            attempt.rejection = None
            launch_for_chain(context, plan, chain, attempt)

    def _decide(self, entry: _Scaled, bandwidth: int, expected: Snapshot) -> Decision:
        planner = Planner(expected, self._context.settings, explain=False)
        return planner.place(scaled_to(entry.declared, bandwidth))

    def _largest_growth(self, entry: _Scaled, too_much: int, expected: Snapshot) -> Decision | None:
        """Bisects between the present size and one that does not fit, in at most a dozen plans."""
        best = None
        fits = entry.size
        trial = rounded_up(fits * _LEAST_GROWTH)
        while fits < trial < too_much:
            decision = self._decide(entry, trial, expected)
            if decision.placement:
                best = decision
                fits = trial
            else:
                too_much = trial
            trial = rounded_up(math.sqrt(fits * too_much))
            if too_much <= fits * _LEAST_GROWTH:
                break
        return best
