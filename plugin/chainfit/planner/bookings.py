"""The planner's record of the cluster: a ledger and a verifier kept in step, with an undo log.

Nothing reaches the ledger without passing the verifier. A trial undoes all that was booked inside
it, so trying something costs only as much as what it touches.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from chainfit.cluster.ledger import Ledger
from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.change import Change, diff
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, Resources
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.rules import exclusion, quota
from chainfit.verifier import Verifier

_OverlapRule = Callable[[Ledger, Change], Change | Rejection]
"""Says whether the old and the new copies of a change may run at once."""


class Resident(NamedTuple):
    """An instance on a host, with the chains that it serves. Several if it is shared."""

    instance: Instance
    chains: tuple[ChainKey, ...]

    @property
    def cpu(self) -> int:
        return self.instance.resources.get(CPU, 0)

    @property
    def key(self) -> tuple[str, str]:
        """Its namespace and name."""
        return self.chains[0].namespace, self.instance.name


@dataclass
class Trial:
    kept: bool = False

    def keep(self) -> None:
        self.kept = True


class Bookings:
    def __init__(self, snapshot: Snapshot, settings: Settings) -> None:
        self.ledger = Ledger(snapshot)
        self.settings = settings
        self._start = snapshot
        rerouted = replace(snapshot, chains=tuple(self.ledger.running.values()))
        self.verifier = Verifier(rerouted, settings.failover)
        self._undo_log: list[Callable[[], object]] = []
        self._open_trials = 0
        self._old_copies_linger = True

    def snapshot(self) -> Snapshot:
        """The cluster once all that is booked has been carried out."""
        ledger = self.ledger
        hosts = (
            replace(
                host, released=bool(ledger.released[i]), schedulable=bool(ledger.schedulable[i])
            )
            for i, host in enumerate(ledger.hosts)
            if (host.released, host.schedulable) != (ledger.released[i], ledger.schedulable[i])
        )
        chains = tuple(map(ledger.placement, ledger.running))
        quotas = tuple(each for own in ledger.quotas.values() for each in own)
        return replace(self._start.with_hosts(hosts), chains=chains, quotas=quotas)

    @contextmanager
    def trial(self) -> Iterator[Trial]:
        """All that is booked inside is undone at the end, unless the trial is kept."""
        start = len(self._undo_log)
        trial = Trial()
        self._open_trials += 1
        try:
            yield trial
        finally:
            self._open_trials -= 1
            while not trial.kept and len(self._undo_log) > start:
                self._undo_log.pop()()
            if not self._open_trials:
                self._undo_log.clear()

    def _on_undo(self, undo: Callable[[], object]) -> None:
        if self._open_trials:
            self._undo_log.append(undo)

    def change_to(self, placement: Placement, migrating: bool = False) -> Change:
        ledger = self.ledger
        key = placement.key
        before = ledger.placement(key) if key in ledger.running else None
        shared = self._shared_with_others(key, *filter(None, (before, placement)))
        return diff(before, placement, ledger.platform, shared, migrating)

    def safe_change_to(self, placement: Placement) -> Change | Rejection:
        """With the instances marked whose old copy must stop first, or why that is not allowed."""
        return self._with_needed_stops(self.change_to(placement), self._rules_on_overlap(placement))

    def safe_migration_to(self, placement: Placement) -> Placement | Rejection:
        """The same for a chain of which one instance migrates. Most need no diff for it."""
        if not (rules := self._rules_on_overlap(placement)):
            return placement
        change = self._with_needed_stops(self.change_to(placement, migrating=True), rules)
        return change if isinstance(change, Rejection) else change.after or placement

    def _rules_on_overlap(self, placement: Placement) -> list[_OverlapRule]:
        rules: list[_OverlapRule] = []
        if exclusion.applies(self.ledger, placement):
            rules.append(exclusion.without_overlap)
        if placement.chain.metadata.namespace in self.ledger.quotas:
            rules.append(quota.within_quota)
        return rules

    def _with_needed_stops(self, change: Change, rules: list[_OverlapRule]) -> Change | Rejection:
        for rule in rules:
            allowed = rule(self.ledger, change)
            if isinstance(allowed, Rejection):
                return allowed
            change = allowed
        return change

    def _shared_with_others(self, key: ChainKey, *placements: Placement) -> list[Instance]:
        ledger = self.ledger
        found = []
        for instance in (i for p in placements if ledger.pools for i in p.instances if i.shared):
            pool = ledger.pools.get((key.namespace, instance.name))
            if pool and pool.members.keys() - {key}:
                unstarted = (key.namespace, pool.name) in ledger.unstarted
                size = instance.resources if unstarted else pool.resources
                found.append(instance._replace(host=pool.host, resources=size))
        return found

    @contextmanager
    def finishing_first(self) -> Iterator[None]:
        """What is booked inside is complete before anything else starts, so no old copy lingers."""
        self._old_copies_linger = False
        try:
            yield
        finally:
            self._old_copies_linger = True

    def book(self, change: Change) -> None:
        """Books the placement that it leads to. Raises UnsafePlanError if the verifier refuses.

        A plan may be applied all at once, so the copies that this replaces keep their room for
        the rest of it.
        """
        placement = change.after
        assert placement is not None
        key = placement.key
        self.verifier.admit(placement, self.ledger.unstarted)
        self._replace(key, placement)
        if key.namespace in self.ledger.quotas:
            self._spend_quota(key.namespace, quota.usage_meanwhile(change))
        if self._old_copies_linger and change.platform.changes != "in-place":
            for step in change.steps:
                if step.before and step.action != "keep" and not step.stops_first:
                    self.reserve(step.before.host, step.before.resources)

    def try_migration(self, placement: Placement) -> bool:
        """Books a chain of which one instance has migrated, if the verifier accepts that."""
        try:
            self.verifier.admit(placement, migrating=True)
        except UnsafePlanError:
            return False
        self._replace(placement.key, placement)
        return True

    def remove(self, key: ChainKey) -> Placement:
        placement = self.ledger.placement(key)
        if key.namespace in self.ledger.quotas:
            shared = self._shared_with_others(key, placement)
            change = diff(placement, None, self.ledger.platform, shared)
            self._spend_quota(key.namespace, quota.usage_afterwards(change))
        self.verifier.release(key)
        self._replace(key, None)
        return placement

    def reserve(self, host: str, resources: Resources) -> None:
        """Takes room for a copy that is in no booked placement."""
        self.ledger.take(host, resources)
        self._on_undo(lambda: self.ledger.take(host, resources, -1))

    def _spend_quota(self, namespace: str, usage: Resources) -> None:
        quotas = self.ledger.quotas
        former = quotas[namespace]
        quotas[namespace] = [
            each._replace(free={name: n - usage.get(name, 0) for name, n in each.free.items()})
            for each in former
        ]
        self._on_undo(lambda: quotas.update({namespace: former}))

    def _replace(self, key: ChainKey, placement: Placement | None) -> None:
        """Changes the ledger, after the verifier has been told."""
        ledger = self.ledger
        if self._open_trials:
            # Booking a chain also resizes or moves what it shares. Any other user restores that.
            for instance in placement.instances if placement and ledger.pools else ():
                pool = ledger.pools.get((key.namespace, instance.name))
                if pool and key not in pool.members:
                    self._log_state_of(next(iter(pool.members)))
            self._log_state_of(key)
        self._enter(key, placement)

    def _log_state_of(self, key: ChainKey) -> None:
        former = self.ledger.placement(key) if key in self.ledger.running else None

        def undo() -> None:
            if former:
                self.verifier.assume(former)
            else:
                self.verifier.release(key)
            self._enter(key, former)

        self._undo_log.append(undo)

    def _enter(self, key: ChainKey, placement: Placement | None) -> None:
        if "_chains_on" in vars(self):
            former = self.ledger.running.get(key)
            for instance in former.instances if former else ():
                self._chains_on[instance.host].discard(key)
            for instance in placement.instances if placement else ():
                self._chains_on.setdefault(instance.host, set()).add(key)
        if placement:
            self.ledger.add(placement)
        else:
            self.ledger.remove(key)

    @cached_property
    def _chains_on(self) -> dict[str, set[ChainKey]]:
        """By host. Built on first use, since placing new chains never needs it."""
        chains: dict[str, set[ChainKey]] = {}
        for key, placement in self.ledger.running.items():
            for instance in placement.instances:
                chains.setdefault(instance.host, set()).add(key)
        return chains

    def residents(self, host: int) -> list[Resident]:
        """The instances that are booked on a host, largest first."""
        name = self.ledger.hosts[host].name
        found: dict[tuple[str, str], Resident] = {}
        for key in sorted(self._chains_on.get(name, ())):
            for instance in self.ledger.placement(key).instances:
                if instance.host == name:
                    known = found.get((key.namespace, instance.name))
                    chains = (*known.chains, key) if known else (key,)
                    found[key.namespace, instance.name] = Resident(instance, chains)
        return sorted(found.values(), key=lambda resident: -resident.cpu)

    def wake(self, host: int) -> None:
        """Brings back a released host."""
        self._log_host(host)
        self.ledger.restore(host)

    def release(self, host: int, cordon: bool) -> None:
        self._log_host(host)
        self.ledger.release(host, cordon)

    def close(self, host: int) -> None:
        """Nothing new starts there."""
        self._log_host(host)
        self.ledger.open[host] = False
        self.ledger.released[host] = False

    def fail(self, host: int) -> None:
        """Marks a host as down. On a graph, the links of its instances are cut."""
        ledger = self.ledger
        described = self.ledger.hosts[host]
        if described.name in ledger.network.down:
            return
        self.close(host)
        ledger.schedulable[host] = False
        ledger.network.set_down(described.name, True)
        self.verifier.set_host(replace(described, down=True, schedulable=False))
        self._on_undo(lambda: ledger.network.set_down(described.name, False))
        self._on_undo(lambda: self.verifier.set_host(described))
        for key in (
            () if ledger.network.is_tree else sorted(self._chains_on.get(described.name, ()))
        ):
            placement = ledger.placement(key)
            links = tuple(
                link._replace(path=link.path[:1])
                if described.name in (link.path[0], link.path[-1])
                else link
                for link in placement.links
            )
            self.verifier.assume(replace(placement, links=links))
            self._replace(key, replace(placement, links=links))

    def _log_host(self, host: int) -> None:
        flags = (self.ledger.open, self.ledger.released, self.ledger.schedulable)
        former = [bool(flag[host]) for flag in flags]

        def undo() -> None:
            for flag, value in zip(flags, former, strict=True):
                flag[host] = value

        self._on_undo(undo)
