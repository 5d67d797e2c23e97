"""What is done for the cluster rather than for one chain: consolidation and its counterparts.

Moves are started a batch at a time from the loop, so their room is promised like any other and a
long consolidation holds only the chains that are moving now.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

from chainfit import consolidation
from chainfit.adapter import Adapter
from chainfit.controller.chain_state import Attempt
from chainfit.controller.changes import Changes
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim, Job, claims_of, with_reservations
from chainfit.controller.pacing import Timer
from chainfit.executor.migrations import carry_out
from chainfit.interfaces import Interrupted
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.quantity import SECOND
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.planner import Planner

log = logging.getLogger("chainfit")

_HOSTS: frozenset[Claim] = frozenset([("hosts",)])


class _Expecting:
    """The adapter, showing what other jobs have been promised, and asking before it writes."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def observe(self) -> Snapshot:
        reservations = (
            self._context.jobs.reservations()
        )  # first: a job may end during the observation
        return with_reservations(self._context.adapter.observe(), reservations)

    def __getattr__(self, name: str) -> Any:
        self._context.jobs.check(writing=True)
        return getattr(self._context.adapter, name)


class Maintenance:
    def __init__(self, context: Context, changes: Changes) -> None:
        self._context, self._changes = context, changes
        self._every = (context.settings.controller.consolidate_every or 0) / SECOND
        self._next_run = context.clock() + self._every
        self._plan: Plan | None = None
        """What remains of the consolidation under way."""
        self._consolidating = False
        self._restoring, self._trimming = Attempt(), Attempt()
        self._trimmed_for = -1

    def forget(self) -> None:
        self._plan, self._next_run = None, self._context.clock() + self._every

    def replenish(self, expected: Snapshot, timer: Timer) -> None:
        context = self._context
        if not any(host.released for host in expected.substrate.hosts):
            return
        if _HOSTS & context.jobs.claimed or not timer.reached(self._restoring.not_before):
            return
        if not (hosts := consolidation.replenish(expected, context.settings).restored_hosts):
            self._restoring = Attempt()
            return
        if self._restoring.planned != (names := some_of(hosts)):
            self._restoring.planned = names
            log.info("spare capacity is low: %s %s", _verb(context, "bring back"), names)

        def work() -> None:
            for host in hosts:
                context.adapter.restore_host(host)

        def finished(error: Exception | None) -> None:
            self._restoring.ended(error, context.clock())
            self._complain("cannot bring hosts back", error)

        if not context.dry_run:
            context.jobs.start(Job(work, finished, _HOSTS), timer.now)

    def trim_shared(self, expected: Snapshot, timer: Timer) -> None:
        """Chains that have left a shared instance leave it too large."""
        context = self._context
        if context.dry_run or (self._trimmed_for == context.capacity.version):
            return
        if not any(i.shared for placement in expected.chains for i in placement.instances):
            return
        if not timer.reached(self._trimming.not_before):
            return
        self._trimmed_for = context.capacity.version
        oversized = Planner(expected, context.settings, explain=False).trim_shared()
        if not oversized:
            self._trimming = Attempt()
        for placement in oversized:
            if self._is_free(placement):
                state, decision = (
                    context.chains[placement.key],
                    Decision(placement.chain, placement, change="updated"),
                )
                self._changes.start_apply(decision, state, self._trimming, expected)
            elif placement.key in context.chains:
                self._trimmed_for = -1

    def _is_free(self, placement: Placement) -> bool:
        """Whether the chain is ours, runs as this version, and has nothing else to do."""
        state = self._context.chains.get(placement.key)
        return bool(
            state
            and state.running
            and state.running.chain.spec == placement.chain.spec
            and not (state.conflict or state.fault or state.declaration.gone)
            and self._context.jobs.claimed.isdisjoint(claims_of(placement.key, placement))
        )

    def consolidate(self, expected: Snapshot, timer: Timer) -> None:
        if not self._every or self._consolidating:
            return
        if self._plan:
            self._start_moves(self._plan, timer)
        elif timer.reached(self._next_run):
            self._start_planning(expected, timer.now)

    def _start_planning(self, expected: Snapshot, now: float) -> None:
        context, plans = self._context, list[Plan]()
        chains = tuple(p if self._is_free(p) else _held(p) for p in expected.chains)

        def work() -> None:
            cluster = replace(expected, chains=chains)
            plans.append(consolidation.consolidate(cluster, context.settings, time.time()))

        def finished(error: Exception | None) -> None:
            self._consolidating = False
            self.forget()
            self._complain("cannot plan a consolidation", error)
            for plan in plans:
                if plan.migrations or plan.released_hosts:
                    verb, hosts = _verb(context, "release"), some_of(plan.released_hosts)
                    log.info("%s %s with %d moves", verb, hosts, len(plan.migrations))
                    self._plan = None if context.dry_run else plan

        self._consolidating = True
        context.jobs.start(Job(work, finished), now)

    def _start_moves(self, plan: Plan, timer: Timer) -> None:
        context, batch, claims = self._context, list[Migration](), frozenset[Claim]()
        for move in plan.migrations[: context.settings.consolidation.max_concurrent]:
            own = frozenset[Claim]().union(*(claims_of(p.key, p) for p in move.placements))
            if own & claims or not all(map(self._is_free, move.placements)):
                break
            batch.append(move)
            claims |= own
        if plan.migrations and not batch:
            self._plan = _without(plan, [plan.migrations[0].source])
            timer.again()
            return
        rest = plan.migrations[len(batch) :]
        later = {host for move in rest for host in (move.source, move.target)}
        emptied = tuple(host for host in plan.released_hosts if host not in later)
        step, outcomes = replace(plan, migrations=tuple(batch), released_hosts=emptied), []
        remaining = tuple(host for host in plan.released_hosts if host in later)
        following = replace(plan, migrations=rest, released_hosts=remaining, restored_hosts=())

        def work() -> None:
            adapter = cast(Adapter, _Expecting(context))
            outcomes.append(carry_out(adapter, step, context.settings, log.info))

        def finished(error: Exception | None) -> None:
            self._consolidating = False
            self.forget()
            self._complain("the consolidation ends early", error)
            context.capacity.grew()
            for done, failures in outcomes:
                context.metrics.migrations.labels("done").inc(len(done.migrations))
                context.metrics.migrations.labels("failed").inc(len(failures))
                for move, failure in failures:
                    self._complain(f"{move.instance} stays on {move.source}", failure)
                if rest:
                    self._plan = _without(following, [move.source for move, _ in failures])

        self._consolidating = True
        reservations: dict[ChainKey, Placement] = {p.key: p for m in batch for p in m.placements}
        job = Job(work, finished, claims | {("consolidation",)}, tuple(reservations.values()))
        context.jobs.start(job, timer.now)

    def _complain(self, what: str, error: Exception | None) -> None:
        if error and not isinstance(error, Interrupted):
            self._context.count("consolidate", error)
            log.warning("%s: %s", what, error)


def _verb(context: Context, verb: str) -> str:
    return f"would {verb}" if context.dry_run else f"going to {verb}"


def _held(placement: Placement) -> Placement:
    reason = "its chain is busy, or not this controller's"
    return replace(placement, instances=tuple(i._replace(hold=reason) for i in placement.instances))


def _without(plan: Plan, sources: Sequence[str]) -> Plan:
    return replace(
        plan,
        migrations=tuple(move for move in plan.migrations if move.source not in sources),
        released_hosts=tuple(host for host in plan.released_hosts if host not in sources),
    )
