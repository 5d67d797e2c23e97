"""`controller.consolidateEvery`: empties lightly used hosts on a schedule.

The plan is made beside the loop. Its moves are started a batch at a time, so their room is
reserved like any other, and a long consolidation holds only the chains that are moving now.
"""

import logging
import time
from collections.abc import Collection
from dataclasses import replace

from chainfit import consolidation
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim, Job, claims_of
from chainfit.controller.launching import claims_for, launch, plan_of
from chainfit.controller.pacing import Timer
from chainfit.controller.shielding import shielded
from chainfit.executor import Result
from chainfit.executor.checks import decision_holds, in_order
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.quantity import SECOND
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of

log = logging.getLogger("chainfit")

_CONSOLIDATION: frozenset[Claim] = frozenset([("consolidation",)])
"""Marks the job as one that writes, even if it only releases hosts."""


class Consolidating:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._every = (context.settings.controller.consolidate_every or 0) / SECOND
        self._next_run = context.clock() + self._every
        self._plan: Plan | None = None
        """What remains of the consolidation under way."""
        self._busy = False

    def start_over(self) -> None:
        self._plan = None
        self._next_run = self._context.clock() + self._every

    def advance(self, observed: Snapshot, timer: Timer) -> None:
        if not self._every or self._busy:
            return
        if self._plan:
            self._take_next_step(self._plan, self._context.expected(observed), timer)
        elif timer.reached(self._next_run):
            self._start_planning(self._context.expected(observed), timer.now)

    def _start_planning(self, expected: Snapshot, now: float) -> None:
        context = self._context
        cluster = shielded(expected, context.is_idle)
        plans: list[Plan] = []

        def work() -> None:
            plan = consolidation.consolidate(cluster, context.settings, time.time(), split=True)
            plans.append(plan)

        def finished(error: Exception | None) -> None:
            self._busy = False
            self.start_over()
            context.complain("consolidate", "cannot plan a consolidation", error)
            for plan in plans:
                if plan.migrations or plan.released_hosts:
                    released = some_of(plan.released_hosts) or "no host"
                    intent = context.intends(f"release {released}")
                    log.info("%s with %d moves", intent, len(plan.migrations))
                    self._plan = None if context.dry_run else plan

        self._busy = True
        context.jobs.start(Job(work, finished), now)

    def _take_next_step(self, plan: Plan, expected: Snapshot, timer: Timer) -> None:
        """A batch of migrations, or after the last of those, one chain that is split further."""
        if plan.migrations:
            if batch := self._next_batch(plan):
                self._start(plan, plan_of(self._context, expected, migrations=batch))
                return
            self._plan = _without(plan, [plan.migrations[0].source])
        else:
            step = plan_of(self._context, expected, in_order(plan.decisions)[:1])
            if all(self._may_split(decision, plan, step) for decision in step.decisions):
                self._start(plan, step)
                return
            self._plan = _after(plan, step)
        timer.again()

    def _next_batch(self, plan: Plan) -> list[Migration]:
        """The first moves, as far as their chains are idle and differ."""
        batch: list[Migration] = []
        taken: set[Claim] = set()
        for move in plan.migrations[: self._context.settings.consolidation.max_concurrent]:
            claims = {claim for p in move.placements for claim in claims_of(p.key, p)}
            if claims & taken or not all(map(self._context.is_idle, move.placements)):
                break
            batch.append(move)
            taken |= claims
        return batch

    def _may_split(self, decision: Decision, plan: Plan, step: Plan) -> bool:
        """A job's first decision counts as fresh, but this one is as old as the plan."""
        context = self._context
        return (
            decision.placement is not None
            and context.is_idle(decision.placement)
            and context.jobs.are_free(claims_for(step))
            and decision_holds(decision, plan.before, step.before, context.settings)
        )

    def _start(self, plan: Plan, step: Plan) -> None:
        context = self._context
        rest = _after(plan, step)
        still_used = _hosts_in_use(rest)
        emptied = tuple(host for host in plan.released_hosts if host not in still_used)
        remaining = tuple(host for host in plan.released_hosts if host in still_used)
        rest = replace(rest, released_hosts=remaining, restored_hosts=())

        def ended(result: Result, error: Exception | None) -> None:
            self._busy = False
            self.start_over()
            for move, failure in result.failed_migrations:
                context.complain("consolidate", f"{move.instance} stays on {move.source}", failure)
            if error and not result.failed_migrations:
                context.complain("consolidate", "the consolidation ends early", error)
            elif rest.migrations or rest.decisions:
                moved = (placement for move in result.migrations for placement in move.placements)
                following = replace(rest, before=rest.before.with_chains(moved))
                self._plan = _without(following, [m.source for m, _ in result.failed_migrations])

        self._busy = True
        step = replace(step, released_hosts=emptied, restored_hosts=plan.restored_hosts)
        launch(context, step, ended, _CONSOLIDATION)


def _after(plan: Plan, step: Plan) -> Plan:
    split = {decision.chain.key for decision in step.decisions}
    return replace(
        plan,
        migrations=plan.migrations[len(step.migrations) :],
        decisions=tuple(d for d in plan.decisions if d.chain.key not in split),
    )


def _hosts_in_use(plan: Plan) -> set[str]:
    """Those that the steps of the plan take instances from or bring them to."""
    hosts = {host for move in plan.migrations for host in (move.source, move.target)}
    for placement in plan.placements:
        hosts.update(instance.host for instance in plan.before.running[placement.key].instances)
    return hosts


def _without(plan: Plan, sources: Collection[str]) -> Plan:
    return replace(
        plan,
        migrations=tuple(move for move in plan.migrations if move.source not in sources),
        released_hosts=tuple(host for host in plan.released_hosts if host not in sources),
    )
