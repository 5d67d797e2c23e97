"""`consolidate --apply` and `drain --apply`: emptying hosts, and saying what came of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from chainfit import consolidation
from chainfit.adapter import Adapter, HostRefusedError, Progress, silent
from chainfit.cluster.ledger import Ledger
from chainfit.consolidation.power import PowerModel
from chainfit.errors import PlatformError, StalePlanError
from chainfit.executor.executor import Executor, Result, without_instances
from chainfit.executor.retries import Retries
from chainfit.model.plan import Plan
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot


class Moved(NamedTuple):
    plan: Plan
    """What was really done."""
    problems: list[str]
    """A line for each instance or chain that stays where it was, with the reason."""


def apply_consolidation(
    adapter: Adapter, plan: Plan, settings: Settings, progress: Progress = silent
) -> Moved:
    """A move that is out of date is dropped. After a refusal, another target is sought."""
    executor = Executor(adapter, settings, progress)

    def plan_again(done: Result) -> Plan:
        budget = max(settings.consolidation.max_moves - len(done.migrations), 0)
        limits = settings.consolidation.model_copy(update={"max_moves": budget})
        rest = settings.model_copy(update={"consolidation": limits})
        return consolidation.consolidate(executor.observe(), rest, split=True)

    done = _carry_out(executor, plan, plan_again, retried=HostRefusedError)
    return _summary(plan, done, adapter.observe(), settings)


def apply_drain(
    adapter: Adapter, plan: Plan, settings: Settings, progress: Progress = silent
) -> Moved:
    """Closes the host of a plan from `consolidation.drain`, and moves everything off it."""
    executor = Executor(adapter, settings, progress)
    (host,) = plan.released_hosts
    notes: list[str] = []

    def plan_again(done: Result) -> Plan:
        again = consolidation.drain(executor.observe(), host, settings)
        if again.released_hosts:
            return replace(again, released_hosts=())
        notes.extend(again.notes)
        return replace(again, migrations=(), decisions=(), restored_hosts=())

    adapter.set_maintenance(host, closed=True)
    # A drained host is closed for maintenance, so the executor must not mark it as released.
    done = _carry_out(executor, replace(plan, released_hosts=()), plan_again, StalePlanError)
    after = adapter.observe()
    done.released_hosts = without_instances([host], after)
    actual, problems = _summary(plan, done, after, settings)
    if not done.released_hosts:
        problems += notes
        problems.append(f"{host} is not empty, and stays closed until `chainfit drain --undo`")
    return Moved(actual, problems)


def _carry_out(
    executor: Executor,
    plan: Plan,
    plan_again: Callable[[Result], Plan],
    retried: type[PlatformError],
) -> Result:
    """The steps of all rounds, with the failures of the last round that had anything to try."""
    total = Result()
    retries = Retries()
    while True:
        result = executor.carry_out(plan)
        for decision in result.postponed:
            result.failures[decision.chain.key] = StalePlanError("the cluster has changed")
        total.migrations += result.migrations
        total.deployed += result.deployed
        total.released_hosts += result.released_hosts
        if plan.migrations or plan.decisions:
            total.failed_migrations = result.failed_migrations
            total.failures = result.failures
        error = next((e for e in result.errors if isinstance(e, retried)), None)
        if error is None or not retries.allow(None, error):
            return total
        executor.progress(f"{error}; planning again")
        plan = plan_again(total)


def _summary(plan: Plan, done: Result, after: Snapshot, settings: Settings) -> Moved:
    actual = replace(
        plan,
        after=after,
        migrations=tuple(done.migrations),
        decisions=tuple(done.deployed),
        released_hosts=tuple(done.released_hosts),
        watts_saved=_watts(plan.before, settings) - _watts(after, settings),
    )
    unchanged = (f"{key} stays as it was: {error}" for key, error in done.failures.items())
    return Moved(actual, [*done.staying, *unchanged])


def _watts(snapshot: Snapshot, settings: Settings) -> float:
    return float(PowerModel(Ledger(snapshot), settings.consolidation).watts().sum())
