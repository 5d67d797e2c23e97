"""Hands plans to the executor, each in a job that holds the chains and the room that it needs."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from chainfit.controller.attempt import Attempt
from chainfit.controller.chain_state import ChainState
from chainfit.controller.context import Context, progress_of
from chainfit.controller.faults import down_hosts
from chainfit.controller.jobs import SLOW_SECONDS, Claim, Job, claims_of
from chainfit.controller.pacing import Timer
from chainfit.errors import StalePlanError
from chainfit.executor import Result
from chainfit.interfaces import Interrupted
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.snapshot import Snapshot

log = logging.getLogger("chainfit")

_LEAST_RUN_SECONDS = 3.0
"""How long a job may go on with what is no longer wanted. Finishing is tidier than stopping."""
_RESULTS = {"new": "placed", "updated": "updated", "repaired": "repaired", "unchanged": "adopted"}

Ended = Callable[[Result, Exception | None], None]
"""Takes what was done, and the first thing that went wrong."""


def plan_of(
    context: Context,
    expected: Snapshot,
    decisions: Iterable[Decision] = (),
    migrations: Iterable[Migration] = (),
) -> Plan:
    """Some steps of a larger plan, for one job. The executor does not read a plan's `after`."""
    band = context.settings.scarce_band
    return Plan(expected, expected, band, tuple(decisions), tuple(migrations))


def claims_for(plan: Plan) -> frozenset[Claim]:
    touched = [*_final_placements(plan), *(removed.placement for removed in plan.preempted)]
    claims = (claims_of(p.key, p, plan.before.running.get(p.key)) for p in touched)
    return frozenset[Claim]().union(*claims)


def launch(
    context: Context, plan: Plan, ended: Ended, claims: frozenset[Claim] = frozenset()
) -> Job:
    """The plan must come from this cycle's observation, and its claims must be free."""
    declarations = [context.chains[p.key].declaration for p in plan.placements]
    plan = replace(plan, decisions=tuple(_as_ours(context, d) for d in plan.decisions))
    reservations = _final_placements(plan)
    keys = [placement.key for placement in reservations]
    executor = context.executor(progress_of(keys[0]) if len(keys) == 1 else log.info)
    results: list[Result] = []

    def work() -> None:
        for declaration in declarations:
            context.source.claim(declaration)
        results.append(executor.carry_out(plan, just_planned=True))

    def finished(error: Exception | None) -> None:
        result = results[0] if results else Result()
        error = error or next(iter(result.errors), None)
        if error is None and result.postponed:
            error = StalePlanError("the cluster has changed since the plan was made")
        context.metrics.migrations.labels("done").inc(len(result.migrations))
        context.metrics.migrations.labels("failed").inc(len(result.failed_migrations))
        if error or plan.migrations or any(d.change != "new" for d in plan.decisions):
            context.capacity.grew()
        ended(result, error)

    down = frozenset[str]().union(*(down_hosts(p, plan.before) for p in reservations))
    job = Job(work, finished, claims | claims_for(plan), reservations, down)
    return context.jobs.start(job, context.clock())


def launch_for_chain(context: Context, plan: Plan, chain: ChainState, attempt: Attempt) -> None:
    """A plan whose one decision is for this chain. The chain's state shows how it goes."""
    (decision,) = plan.decisions
    outcome = outcome_of(decision, chain, attempt)

    def ended(result: Result, error: Exception | None) -> None:
        now = context.clock()
        chain.job = None
        chain.outdated = False
        chain.resizing = False
        attempt.ended(error, now)
        context.count("apply", error)
        if not isinstance(error, Interrupted):
            labels = ("failed", "platform") if error else (outcome, "")
            context.metrics.decisions.labels(*labels).inc()
        elif job.only_waits:
            attempt.not_before = now + SLOW_SECONDS
        if error is None:
            chain.applied_at = now
        attempt.has_displaced |= bool(error and (result.preempted or result.migrations))
        context.metrics.decisions.labels("preempted", "").inc(len(result.preempted))

    job = launch(context, plan, ended)
    job.only_waits = attempt is chain.repair and decision.change == "unchanged"
    chain.job = job
    chain.outdated = False
    chain.resizing = attempt is chain.resize


def outcome_of(decision: Decision, chain: ChainState, attempt: Attempt) -> str:
    """The word for a decision in the metrics and in a dry run."""
    if attempt is chain.repair:
        return "repaired"
    return "scaled" if attempt is chain.resize else _RESULTS[decision.change]


def interrupt_outdated(context: Context, observed: Snapshot, timer: Timer) -> None:
    """A wait for a bad image must not delay its correction, nor a wait for a dead host a repair."""
    outdated = {chain.job for chain in context.chains.values() if chain.outdated}
    for job in context.jobs.active:
        newly_down = any(down_hosts(p, observed) - job.down_at_start for p in job.reservations)
        is_outdated = job in outdated and bool(job.reservations)
        if (is_outdated or newly_down) and timer.reached(job.started + _LEAST_RUN_SECONDS):
            job.interrupted = True


def _as_ours(context: Context, decision: Decision) -> Decision:
    """A chain that is handed over runs as it should, but its record must name its new origin."""
    placement = decision.placement
    origin = context.chains[decision.chain.key].declaration.origin
    if placement is None or placement.origin == origin:
        return decision
    change = "updated" if decision.change == "unchanged" else decision.change
    return decision._replace(placement=replace(placement, origin=origin), change=change)


def _final_placements(plan: Plan) -> tuple[Placement, ...]:
    steps = [*(p for migration in plan.migrations for p in migration.placements), *plan.placements]
    return tuple({placement.key: placement for placement in steps}.values())
