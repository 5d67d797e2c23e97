"""The loop over arrivals. The planner sees one chain at a time, and no departure in advance."""

import heapq
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from chainfit.model.chain import ChainKey
from chainfit.model.plan import Decision, Migration
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner, Question
from chainfit.simulation.powering import Powering
from chainfit.simulation.scenario import PowerCycle
from chainfit.simulation.tally import Result, Tally
from chainfit.simulation.trace import Arrival

MOVES_FOR_A_CHAIN = 2
"""The most instances that move to make room for one arrival."""


def simulate(
    snapshot: Snapshot,
    arrivals: Iterable[Arrival],
    settings: Settings,
    on_decision: Callable[[Decision], object] = lambda _: None,
    power: PowerCycle | None = None,
    *,
    make_room: bool = False,
    on_migration: Callable[[Migration], object] = lambda _: None,
) -> Result:
    """`on_migration` hears of the moves that make room for a chain before `on_decision` does."""
    moves = MOVES_FOR_A_CHAIN if make_room else 0
    planner = Planner(snapshot, settings, explain=False)
    tally = Tally(planner.ledger, settings.scarce_band)
    powering = Powering(planner, settings, power) if power else None
    departures: list[tuple[float, ChainKey]] = []
    for arrival in arrivals:
        while departures and departures[0][0] <= arrival.time:
            when, key = heapq.heappop(departures)
            if powering:
                planner = powering.advance(when)
            planner.remove(key)
        if powering:
            planner = powering.advance(arrival.time)
        started = time.perf_counter()
        answer = planner.answer(Question([arrival.chain], make_room=moves))
        seconds = time.perf_counter() - started
        (decision,) = answer.decisions
        for migration in answer.migrations:
            tally.count_move()
            on_migration(migration)
        if powering:
            decision = powering.admit(decision)
        if decision.placement:
            heapq.heappush(departures, (arrival.departure, arrival.chain.key))
        tally.record(arrival, decision, seconds, planner.ledger)
        on_decision(decision)
    result = tally.result()
    return replace(result, figures=result.figures | powering.figures()) if powering else result
