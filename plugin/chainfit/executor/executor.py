"""Takes the steps of one plan: preemptions, then migrations, then decisions, then released hosts.

Each step is checked against a fresh observation just before it starts. A step that fails has been
undone by the adapter, as the Adapter protocol demands, and holds up no step of another chain.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import cast

from chainfit.adapter import Adapter, HostRefusedError, Progress, Transactional, silent
from chainfit.errors import PlatformError, StalePlanError
from chainfit.executor import checks
from chainfit.executor.refusals import Refusals
from chainfit.executor.reservations import with_reservations
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration, Plan, Preemption
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot


@dataclass
class Result:
    """What became of the steps of a plan."""

    preempted: list[Preemption] = field(default_factory=list)
    migrations: list[Migration] = field(default_factory=list)
    failed_migrations: list[tuple[Migration, PlatformError]] = field(default_factory=list)
    """At most one for each source, since a failure ends the moves off that host."""
    deployed: list[Decision] = field(default_factory=list)
    failures: dict[ChainKey, PlatformError] = field(default_factory=dict)
    postponed: list[Decision] = field(default_factory=list)
    """Not tried, because the cluster is no longer as the plan expects."""
    released_hosts: list[str] = field(default_factory=list)

    @property
    def errors(self) -> list[PlatformError]:
        return [*(error for _, error in self.failed_migrations), *self.failures.values()]

    @property
    def staying(self) -> list[str]:
        """A line for each migration that failed."""
        return [f"{m.instance} stays on {m.source}: {error}" for m, error in self.failed_migrations]


@dataclass(frozen=True)
class Executor:
    adapter: Adapter
    settings: Settings
    progress: Progress = silent
    refusals: Refusals = field(default_factory=Refusals)
    reservations: Callable[[], Sequence[Placement]] = tuple
    """The placements that others are carrying out meanwhile."""
    before_write: Callable[[], None] = lambda: None
    """May raise, which stops the plan where it is."""

    def observe(self) -> Snapshot:
        """The cluster to plan on and to check against."""
        # Reservations are read first, so that a change that ends meanwhile is in one of the two.
        reservations = self.reservations()
        return self.completed(self.adapter.observe(), reservations)

    def completed(self, observed: Snapshot, reservations: Sequence[Placement]) -> Snapshot:
        """An observation with what the platform does not show: reservations and refusals."""
        return self.refusals.added_to(with_reservations(observed, reservations))

    def carry_out(self, plan: Plan, *, just_planned: bool = False) -> Result:
        """With `just_planned`, the plan's own observation counts as fresh for its first step."""
        result = Result()
        decisions = [d for d in checks.in_order(plan.decisions) if needs_deploying(d)]
        needs_check = plan.preempted and not just_planned
        if needs_check and not checks.preemption_holds(plan, self.observe(), self.settings):
            return Result(postponed=decisions)
        for host in plan.restored_hosts:
            self.before_write()
            self.adapter.restore_host(host)
        self._preempt(plan.preempted, result)
        self._migrate(plan, result)
        if plan.preempted or plan.migrations:
            self._deploy_each(decisions, _after(plan.before, result), result, is_fresh=False)
        elif just_planned or not self._deployed_at_once(decisions, plan.before, result):
            self._deploy_each(decisions, plan.before, result, is_fresh=just_planned)
        self._release(plan.released_hosts, result)
        return result

    @contextmanager
    def _writing(self) -> Iterator[None]:
        self.before_write()
        try:
            yield
        except HostRefusedError as error:
            self.refusals.remember(error.refusals)
            raise

    def _preempt(self, preemptions: Sequence[Preemption], result: Result) -> None:
        for preemption in preemptions:
            self.progress(f"removing {preemption.placement.key} to make room for {preemption.by}")
            try:
                with self._writing():
                    self.adapter.delete(preemption.placement.key, self.progress)
            except PlatformError as error:
                result.failures[preemption.by] = error
                return
            result.preempted.append(preemption)

    def _migrate(self, plan: Plan, result: Result) -> None:
        waiting = list(plan.migrations)
        while waiting:
            errors: Sequence[PlatformError | None]
            try:
                fresh = self.observe()
                batch = checks.next_migrations(waiting, fresh, self.settings, plan.released_hosts)
            except PlatformError as obstacle:
                batch = waiting[:1]
                errors = [obstacle]
            else:
                errors = self._migrate_together(batch)
            for migration, error in zip(batch, errors, strict=True):
                if error is None:
                    result.migrations.append(migration)
                else:
                    result.failed_migrations.append((migration, error))
            abandoned = {migration.source for migration, _ in result.failed_migrations}
            waiting = [move for move in waiting[len(batch) :] if move.source not in abandoned]

    def _migrate_together(self, batch: list[Migration]) -> list[PlatformError | None]:
        # A single move runs in this thread, where Ctrl-C reaches the adapter and it can go back.
        if len(batch) == 1:
            return [self._migrate_one(batch[0])]
        with ThreadPoolExecutor(len(batch)) as pool:
            # The context tells the controller which of its jobs a thread works for.
            moves = [pool.submit(copy_context().run, self._migrate_one, move) for move in batch]
            try:
                return [move.result() for move in moves]
            except KeyboardInterrupt:
                self.progress("no further move begins; those under way are seen to their end")
                raise

    def _migrate_one(self, move: Migration) -> PlatformError | None:
        self.progress(f"moving {move.instance} from {move.source} to {move.target}")
        try:
            with self._writing():
                self.adapter.migrate(move, self.progress)
        except PlatformError as error:
            return error
        return None

    def _deployed_at_once(
        self, decisions: list[Decision], before: Snapshot, result: Result
    ) -> bool:
        """One by one, each chain costs an observation of all that came before it."""
        if not decisions or not hasattr(self.adapter, "apply_all"):
            return False
        stamped = [_with_origin(decision, before) for decision in decisions]
        try:
            with self._writing():
                cast(Transactional, self.adapter).apply_all(stamped, before)
        except StalePlanError:
            return False
        result.deployed += decisions
        return True

    def _deploy_each(
        self, decisions: list[Decision], expected: Snapshot, result: Result, is_fresh: bool
    ) -> None:
        """It stops at one that is out of date, or chains of lower priority would get its room."""
        for turn, decision in enumerate(decisions):
            assert decision.placement is not None
            key = decision.chain.key
            if key in result.failures:
                continue
            try:
                if not is_fresh and not self._holds(decision, expected):
                    result.postponed += decisions[turn:]
                    return
                self._deploy(decision, expected)
            except PlatformError as error:
                result.failures[key] = error
                if isinstance(error, StalePlanError):
                    result.postponed += decisions[turn + 1 :]
                    return
            else:
                result.deployed.append(decision)
                if turn + 1 < len(decisions):
                    expected = expected.with_chains([decision.placement])
            is_fresh = False

    def _holds(self, decision: Decision, expected: Snapshot) -> bool:
        return checks.decision_holds(decision, expected, self.observe(), self.settings)

    def _deploy(self, decision: Decision, before: Snapshot) -> None:
        placement = _with_origin(decision, before).placement
        assert placement is not None
        try:
            with self._writing():
                for host in decision.wakes:
                    self.progress(f"bringing back the released host {host}")
                    self.adapter.restore_host(host)
                self.adapter.apply(placement, self.progress)
        except PlatformError:
            self._release_again(decision.wakes, before)
            raise

    def _release_again(self, woken: Sequence[str], before: Snapshot) -> None:
        """Hosts that were brought back in vain. One that stays open harms no one."""
        with suppress(PlatformError):
            busy = {i.host for _, i in self.observe().instances()} if woken else set()
            for host in (before.substrate.host_named[name] for name in woken if name not in busy):
                if host.released:
                    self.adapter.release_host(host.name, cordon=not host.schedulable)

    def _release(self, names: Sequence[str], result: Result) -> None:
        if not names:
            return
        fresh = self.observe()
        for name in without_instances(names, fresh):
            host = fresh.substrate.host_named[name]
            if host.schedulable and not host.occupied:
                self.before_write()
                self.adapter.release_host(name, self.settings.consolidation.cordon)
                result.released_hosts.append(name)


def needs_deploying(decision: Decision) -> bool:
    """A chain that is unchanged but not ready is applied again, which waits for it."""
    placement = decision.placement
    return placement is not None and not (decision.change == "unchanged" and placement.ready)


def without_instances(names: Sequence[str], snapshot: Snapshot) -> list[str]:
    """Those of the hosts that run nothing of chainfit's."""
    busy = {instance.host for _, instance in snapshot.instances()}
    hosts = snapshot.substrate.host_named
    return [name for name in names if name in hosts and not (name in busy or hosts[name].lingering)]


def _after(before: Snapshot, result: Result) -> Snapshot:
    gone = {preemption.placement.key for preemption in result.preempted}
    left = replace(before, chains=tuple(p for p in before.chains if p.key not in gone))
    return left.with_chains(p for migration in result.migrations for p in migration.placements)


def _with_origin(decision: Decision, before: Snapshot) -> Decision:
    """A chain that is only repaired or moved stays with the controller that manages it."""
    placement = decision.placement
    running = before.running.get(decision.chain.key)
    if not placement or placement.origin or not running or not running.origin:
        return decision
    if running.chain.spec != placement.chain.spec:
        return decision
    return decision._replace(placement=replace(placement, origin=running.origin))
