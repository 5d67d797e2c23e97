"""`apply` and `delete`: plan, carry out, and plan again what the cluster has overtaken."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from chainfit.adapter import Adapter, Progress, silent
from chainfit.errors import PlatformError
from chainfit.executor.executor import Executor, Result, needs_deploying
from chainfit.executor.retries import MOST_RACES, Retries
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.plan import Decision, Migration, Plan, Preemption, Rejection
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner, plan


class Outcome(NamedTuple):
    plan: Plan
    """What was really done. A chain that failed is rejected in it, with the platform's reason."""
    failures: dict[ChainKey, PlatformError]


def apply(
    adapter: Adapter,
    chains: Iterable[ServiceChain],
    settings: Settings | None = None,
    progress: Progress = silent,
    *,
    make_room: bool = False,
    preempt: bool = False,
) -> Outcome:
    """Plans the chains, deploys them and waits. One that fails or is rejected holds up no other.

    `make_room` lets running instances move, and `preempt` lets chains of lower priority be removed.
    """
    executor = Executor(adapter, settings or Settings(), progress)
    wanted = [chain.by_default_in(adapter.namespace) for chain in chains]
    return _Rounds(executor, make_room, preempt).run(wanted)


class _Rounds:
    """Each round plans the chains that are left, and carries that plan out as far as it holds.

    The rounds end, because each one after the first settles a chain or uses up one of its retries.
    """

    def __init__(self, executor: Executor, make_room: bool, preempt: bool) -> None:
        self._executor = executor
        self._make_room = make_room
        self._preempt = preempt
        self._retries = Retries()
        self._decisions: dict[ChainKey, Decision] = {}
        self._failures: dict[ChainKey, PlatformError] = {}
        self._migrations: list[Migration] = []
        self._preempted: list[Preemption] = []
        self._rounds_with_moves = 0
        self._notes: list[str] = []

    def run(self, chains: list[ServiceChain]) -> Outcome:
        first = self._plan(chains)
        if not any(map(needs_deploying, first.decisions)):
            return Outcome(first, {})
        left = self._carry_out(first, just_planned=False)
        try:
            while left:
                left = self._carry_out(self._plan(left), just_planned=True)
        except PlatformError as error:
            # What has been done so far must still be reported.
            for chain in left:
                self._fail(chain.key, error)
        for preemption in list(self._preempted):
            if self._decisions[preemption.by].rejection and self._bring_back(preemption):
                self._preempted.remove(preemption)
        return Outcome(self._as_done(first), self._failures)

    def _plan(self, chains: list[ServiceChain]) -> Plan:
        # Without these bounds, a chain that never starts would displace one chain after another.
        may_move = self._rounds_with_moves < MOST_RACES and not self._preempted
        return plan(
            self._executor.observe(),
            chains,
            self._executor.settings,
            make_room=self._make_room and may_move,
            preempt=self._preempt and may_move,
        )

    def _carry_out(self, planned: Plan, just_planned: bool) -> list[ServiceChain]:
        """Returns the chains to plan again."""
        try:
            result = self._executor.carry_out(planned, just_planned=just_planned)
        except KeyboardInterrupt:
            # Their records are gone, so once this process ends nobody could bring them back.
            for preemption in (*self._preempted, *planned.preempted):
                self._bring_back(preemption)
            raise
        self._record(planned, result)
        again = {decision.chain.key for decision in result.postponed}
        for key, error in result.failures.items():
            if self._retries.allow(key, error):
                self._executor.progress(f"{key}: {error}; planning again")
                again.add(key)
            else:
                self._fail(key, error)
        edited = any(decision.change != "new" for decision in result.deployed)
        if edited or result.failures or result.preempted:
            _trim_shared(self._executor)
        if edited or result.failures or result.postponed:
            # Room that was planned for other chains may have become free.
            again |= {decision.chain.key for decision in planned.rejected}
        # An earlier round may have found that a chain runs which has now been removed.
        again |= {preemption.placement.key for preemption in result.preempted}
        again -= self._failures.keys()
        return [decision.chain for key, decision in self._decisions.items() if key in again]

    def _record(self, planned: Plan, result: Result) -> None:
        self._decisions |= {decision.chain.key: decision for decision in planned.decisions}
        self._migrations += result.migrations
        self._preempted += result.preempted
        self._rounds_with_moves += bool(planned.migrations or planned.preempted)
        self._notes += result.staying

    def _fail(self, key: ChainKey, error: PlatformError) -> None:
        planned = self._decisions[key]
        rejection = Rejection("platform", str(error))
        self._decisions[key] = Decision(planned.chain, rejection=rejection, change=planned.change)
        self._failures[key] = error

    def _bring_back(self, preemption: Preemption) -> bool:
        """Deploys a chain again that was removed in vain. Returns whether it runs."""
        executor = self._executor
        former = preemption.placement
        executor.progress(f"bringing back {former.key}, as {preemption.by} has not come up")
        try:
            planned = plan(executor.observe(), [former.chain], executor.settings)
            (decision,) = planned.decisions
            if decision.placement is None:
                return False
            placement = replace(decision.placement, origin=former.origin)
            planned = replace(planned, decisions=(decision._replace(placement=placement),))
            failures = executor.carry_out(planned, just_planned=True).failures
        except PlatformError as error:
            failures = {former.key: error}
        self._failures |= failures
        if not failures and former.key in self._decisions:
            self._decisions[former.key] = self._with_former(decision)
        return not failures

    def _with_former(self, back: Decision) -> Decision:
        """The answer for a chain of the files, once its former version runs again."""
        asked = self._decisions[back.chain.key]
        return back if asked.chain.spec == back.chain.spec else asked._replace(change="updated")

    def _as_done(self, first: Plan) -> Plan:
        decisions = self._decisions.values()
        try:
            after = self._executor.adapter.observe()
        except PlatformError:
            if not self._failures:
                raise
            after = first.before.with_chains(d.placement for d in decisions if d.placement)
        refusals = tuple(
            f"{r.host} refused {r.function} of {r.chain}: {r.message}"
            for r in self._executor.refusals.current()
        )
        return replace(
            first,
            after=after,
            decisions=tuple(_as_running(decision, after) for decision in decisions),
            migrations=tuple(self._migrations),
            preempted=tuple(self._preempted),
            notes=tuple(dict.fromkeys((*first.notes, *self._notes, *refusals))),
        )


def _as_running(decision: Decision, snapshot: Snapshot) -> Decision:
    """Later chains may have grown an instance that this one shares."""
    placement = decision.placement
    running = snapshot.running.get(decision.chain.key)
    if placement is None or running is None:
        return decision
    sizes = {i.name: i.resources for i in running.instances if i.shared}
    instances = tuple(
        i._replace(resources=sizes.get(i.name, i.resources), state="ready")
        for i in placement.instances
    )
    return decision._replace(placement=replace(placement, instances=instances))


def delete(
    adapter: Adapter,
    keys: Iterable[ChainKey],
    settings: Settings | None = None,
    progress: Progress = silent,
) -> list[ChainKey]:
    """Removes the chains and all that was made for them. Returns those that existed."""
    deleted = [key for key in keys if adapter.delete(key, progress)]
    if deleted:
        _trim_shared(Executor(adapter, settings or Settings(), progress))
    return deleted


def _trim_shared(executor: Executor) -> None:
    """Shrinks shared instances to their remaining chains. One that stays too large harms no one."""
    try:
        shrinking = shrinking_shared(executor.observe(), executor.settings)
        for decision in shrinking.decisions:
            executor.progress(f"{decision.chain.key}: shrinking a shared instance")
        errors = executor.carry_out(shrinking, just_planned=True).errors
    except PlatformError as error:
        errors = [error]
    for failure in errors:
        executor.progress(f"shared instances keep their size: {failure}")


def shrinking_shared(snapshot: Snapshot, settings: Settings) -> Plan:
    """The plan that shrinks the shared instances which chains have left."""
    smaller = []
    if any(instance.shared for _, instance in snapshot.instances()):
        smaller = Planner(snapshot, settings, explain=False).trim_shared()
    decisions = tuple(Decision(p.chain, p, change="updated") for p in smaller)
    return Plan(snapshot, snapshot.with_chains(smaller), settings.scarce_band, decisions)
