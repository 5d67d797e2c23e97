"""Hosts that are switched off once released, and take time to wake.

A chain that needs a host which is not yet awake counts as blocked. In production it would wait.
"""

import numpy as np

from chainfit.consolidation import consolidate
from chainfit.consolidation.power import PowerModel
from chainfit.consolidation.spare import keeps_spare
from chainfit.model.plan import Decision, Rejection
from chainfit.model.settings import Settings
from chainfit.planner import Planner
from chainfit.simulation.scenario import PowerCycle


class Powering:
    def __init__(self, planner: Planner, settings: Settings, cycle: PowerCycle) -> None:
        self._planner = planner
        self._settings = settings
        self._cycle = cycle
        self._power = PowerModel(planner.ledger, settings.consolidation)
        self._awake_at: dict[int, float] = {}
        """Hosts that are waking. They draw power, but stay released until they are up."""
        self._now = 0.0
        self._energy = 0.0
        self._moves = 0
        self._next_run = cycle.consolidate_every or np.inf

    def advance(self, until: float) -> Planner:
        """Returns the planner to go on with, which is a new one after each consolidation."""
        while (event := min(self._next_run, *self._awake_at.values(), np.inf)) <= until:
            self._pass_time(event)
            for host in [host for host, when in self._awake_at.items() if when <= event]:
                self._planner.ledger.restore(host)
                del self._awake_at[host]
            if event == self._next_run:
                self._consolidate()
                self._next_run += self._cycle.consolidate_every or np.inf
        self._pass_time(until)
        return self._planner

    def _pass_time(self, until: float) -> None:
        watts = self._power.watts().sum() + self._power.idle[list(self._awake_at)].sum()
        self._energy += float(watts) * (until - self._now)
        self._now = until

    def _consolidate(self) -> None:
        seconds = self._now * self._cycle.seconds_per_unit
        plan = consolidate(self._planner.snapshot(), self._settings, now=seconds)
        self._planner = Planner(plan.after, self._settings, explain=False)
        ledger = self._planner.ledger
        self._power = PowerModel(ledger, self._settings.consolidation)
        self._moves += len(plan.migrations)
        receiving = {move.target for move in plan.migrations}
        for name in plan.restored_hosts:
            if name in receiving:  # a migration waits for its host, and blocks nothing
                self._awake_at.pop(ledger.index[name], None)
            else:
                self._start_waking(ledger.index[name])

    def _start_waking(self, host: int) -> None:
        self._planner.ledger.release(host, cordon=True)
        self._awake_at.setdefault(host, self._now + self._cycle.wake_up)

    def admit(self, decision: Decision) -> Decision:
        """Blocks a chain that needs a sleeping host, and wakes hosts if spare room runs low."""
        ledger = self._planner.ledger
        if decision.wakes and self._cycle.wake_up:
            self._planner.remove(decision.chain.key)
            for name in decision.wakes:
                self._start_waking(ledger.index[name])
            reason = f"it needs {', '.join(decision.wakes)}, not yet awake"
            decision = Decision(decision.chain, rejection=Rejection("hosts", reason))
        staying = ledger.open.copy()
        staying[list(self._awake_at)] = True
        for host in np.flatnonzero(ledger.released & ~staying).tolist():
            if keeps_spare(ledger, staying, self._settings.consolidation.spare_share):
                break
            self._start_waking(host)
            staying[host] = True
        return decision

    def figures(self) -> dict[str, float]:
        return {"watts": self._energy / (self._now or 1), "moves": self._moves}
