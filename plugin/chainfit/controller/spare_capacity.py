"""Keeps capacity to spare: brings released hosts back, and shrinks oversized shared instances."""

import logging

from chainfit import consolidation
from chainfit.controller.attempt import Attempt
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim
from chainfit.controller.launching import launch, launch_for_chain, plan_of
from chainfit.controller.pacing import Timer
from chainfit.executor import Result
from chainfit.executor.chains import shrinking_shared
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of

log = logging.getLogger("chainfit")

_HOSTS: frozenset[Claim] = frozenset([("hosts",)])


class SpareCapacity:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._restoring = Attempt()
        self._shrinking = Attempt()
        self._shrunk_for: int | None = None
        """The capacity version at which no shared instance was left too large."""

    def restore_hosts(self, observed: Snapshot, timer: Timer) -> None:
        context = self._context
        if not any(host.released for host in observed.substrate.hosts):
            return
        if not context.jobs.are_free(_HOSTS) or not timer.reached(self._restoring.not_before):
            return
        plan = consolidation.replenish(context.expected(observed), context.settings)
        if not plan.restored_hosts:
            self._restoring = Attempt()
            return
        intent = context.intends(f"bring back {some_of(plan.restored_hosts)}")
        if self._restoring.planned != intent:
            self._restoring.planned = intent
            log.info("spare capacity is low: %s", intent)

        def ended(result: Result, error: Exception | None) -> None:
            self._restoring.ended(error, context.clock())
            context.complain("consolidate", "cannot bring hosts back", error)

        if not context.dry_run:
            launch(context, plan, ended, _HOSTS)

    def shrink_shared(self, observed: Snapshot, timer: Timer) -> None:
        """Chains that have left a shared instance leave it too large."""
        context = self._context
        if context.dry_run or self._shrunk_for == context.capacity.version:
            return
        if not timer.reached(self._shrinking.not_before) or self._sharers_are_waiting():
            return
        self._shrunk_for = context.capacity.version
        expected = context.expected(observed)
        decisions = shrinking_shared(expected, context.settings).decisions
        if not decisions:
            self._shrinking = Attempt()
        for decision in decisions:
            assert decision.placement is not None
            key = decision.chain.key
            if context.is_idle(decision.placement):
                plan = plan_of(context, expected, [decision])
                launch_for_chain(context, plan, context.chains[key], self._shrinking)
            elif key in context.chains:
                self._shrunk_for = None

    def _sharers_are_waiting(self) -> bool:
        """A shared instance is sized for the chains that are about to join it."""
        return any(
            function.shared
            for chain in self._context.chains.values()
            if chain.wanted and chain.differs and not (chain.change.trouble or chain.conflict)
            for function in chain.wanted.spec.functions
        )
