"""Whether a placement fits beside all that runs, kept in accounts of the verifier's own."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey, Workload
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU, PODS
from chainfit.model.snapshot import Quota, Snapshot
from chainfit.model.substrate import Host
from chainfit.verifier.cells import Cells
from chainfit.verifier.changes import Transition
from chainfit.verifier.holders import Holders
from chainfit.verifier.hosts import Hosts
from chainfit.verifier.paths import Account, Charges, Fabric
from chainfit.verifier.structure import Violation, Walk, check_order


@dataclass
class _Shared:
    instance: Instance
    image: str
    charges: Charges = field(default_factory=dict)
    loads: dict[ChainKey, int] = field(default_factory=dict)


class _Balances(Charges):
    """What is left in each account. That of a host's resource is opened when first used."""

    def __init__(self, hosts: Mapping[str, Host], known: Charges) -> None:
        super().__init__(known)
        self._hosts = hosts

    def __missing__(self, account: Account) -> float:
        name, resource = account
        host = self._hosts.get(name)
        return host.limit(resource) - host.used.get(resource, 0) if host else 0


class Verifier:
    """Follows a cluster as placements are admitted to it and released."""

    def __init__(self, snapshot: Snapshot, failover: str = "auto") -> None:
        """`failover` is the setting of that name."""
        substrate = snapshot.substrate
        self._platform = snapshot.platform
        self._failover = failover
        self._hosts = Hosts(snapshot)
        self._cells = Cells(substrate.hosts, snapshot.platform)
        self._fabric = Fabric(substrate)
        self._hosts_forward = bool(substrate.wires)
        self._holders = Holders(snapshot.platform)
        self._left = _Balances(self._hosts.named, self._fabric.limits)
        for (host, image), offer in substrate.offer_at.items():
            self._left[host, f"offer of {image}"] = (
                math.inf if offer.bandwidth is None else offer.bandwidth
            )
        self._quotas: dict[str, list[Quota]] = {}
        for quota in snapshot.quotas:
            self._quotas.setdefault(quota.namespace, []).append(quota)
        self._running: dict[ChainKey, tuple[Placement, Charges]] = {}
        self._shared: dict[tuple[str, str], _Shared] = {}
        for placement in snapshot.chains:
            self.assume(placement)
        for quota in snapshot.quotas:  # what a quota has free is net of all that runs
            self._left.update({_account(quota, name): n for name, n in quota.free.items()})

    def set_host(self, host: Host) -> None:
        """Takes note that a host has failed or come back."""
        self._hosts.named[host.name] = host

    def assume(self, placement: Placement) -> None:
        """Books what already runs, right or wrong."""
        met = []
        if any(instance.rented for instance in placement.instances):
            with suppress(Violation):
                met = Walk(placement, self._platform).met
        self._book(placement, self._charges(placement, met))

    def admit(
        self,
        placement: Placement,
        unstarted: Collection[tuple[str, str]] = (),
        migrating: bool = False,
    ) -> None:
        """Books it in place of its former version, or raises UnsafePlanError and books nothing.

        The `unstarted` shared instances are booked, but have no running copy to be replaced. With
        `migrating`, an instance that changes host is migrated and not started anew.
        """
        transition = None
        if former := self._running.get(placement.key):
            hosts = self._hosts.named
            transition = Transition(former[0], placement, self._platform, hosts, migrating)
        try:
            charges = self._charges(placement, self._check_rules(placement).met)
            if transition:
                transition.check(self._failover)
            self._check_room(placement, charges, transition, unstarted)
            if self._cells.applies:
                self._check_cells(placement, transition, unstarted)
            if former is None:
                self._holders.enter(placement.chain)
        except Violation as violation:
            raise UnsafePlanError(f"the plan for {placement.key} is unsafe: {violation}") from None
        self._book(placement, charges)

    def breach(self, placement: Placement) -> str | None:
        """The first rule that it breaks, room aside."""
        try:
            self._check_rules(placement)
        except Violation as violation:
            return str(violation)
        return None

    def release(self, key: ChainKey) -> None:
        self._holders.leave(key)
        self._unbook(key)

    def _unbook(self, key: ChainKey) -> None:
        placement, charges = self._running.pop(key)
        self._pay(charges, -1)
        for instance in placement.instances:
            if instance.load is None:
                self._cells.leave(placement, instance)
            else:
                shared = self._shared[key.namespace, instance.name]
                del shared.loads[key]
                if not shared.loads:
                    self._cells.leave(placement, shared.instance)
                    self._pay(shared.charges, -1)
                    del self._shared[key.namespace, instance.name]

    def _check_rules(self, placement: Placement) -> Walk:
        check_order(placement, self._platform)
        walk = Walk(placement, self._platform)
        key = placement.key
        for instance, workload, _ in walk.met:
            self._hosts.check(placement, instance, workload, self._former(key, instance))
            if instance.load is not None:
                self._check_shared(key, instance, workload)
        self._hosts.check_spread(placement, walk)
        self._fabric.check(placement, walk.met)
        if self._hosts_forward:
            self._hosts.check_transit(placement)
        return walk

    def _check_shared(self, key: ChainKey, instance: Instance, workload: Workload) -> None:
        loads = {key: instance.load or 0}
        if shared := self._shared.get((key.namespace, instance.name)):
            loads = shared.loads | loads
            if shared.image != workload.image:
                raise Violation(f"{instance.name} runs another image")
        if sum(loads.values()) + workload.per_instance.get(CPU, 0) > instance.resources.get(CPU, 0):
            raise Violation(f"{instance.name} is too small for its chains")

    def _former(self, key: ChainKey, instance: Instance) -> Instance | None:
        if instance.load is not None:
            shared = self._shared.get((key.namespace, instance.name))
            return shared.instance if shared else None
        for old in self._running[key][0].instances if key in self._running else ():
            if old.name == instance.name:
                return old
        return None

    def _check_room(
        self,
        placement: Placement,
        charges: Charges,
        transition: Transition | None,
        unstarted: Collection[tuple[str, str]],
    ) -> None:
        """Only what it adds must be free: a host that others overfilled keeps what it has."""
        key = placement.key
        shared = [instance for instance in placement.instances if instance.load is not None]
        needed = charges
        if transition or shared:
            needed = dict(charges)
            _add(needed, self._footprint(placement, shared))
            names = {instance.name for instance in shared}
            if transition:
                _add(needed, self._running[key][1], -1)
                olds = (
                    self._shared[key.namespace, i.name]
                    for i in transition.before.instances
                    if i.shared
                )
                names |= {old.instance.name for old in olds if old.loads.keys() == {key}}
            for name in names:
                if old := self._shared.get((key.namespace, name)):
                    _add(needed, old.charges, -1)
            if self._platform.changes != "in-place":
                needed |= self._while_changing(placement, transition, unstarted)
        for account, amount in needed.items():
            if amount > 0 and amount > self._left[account]:
                raise Violation(f"{account[0]} is out of {account[1]}")

    def _new_copies(
        self, placement: Placement, transition: Transition | None
    ) -> Iterator[tuple[Instance, Instance | None]]:
        """The instances that need room of their own, each with the copy that it replaces."""
        in_place = self._platform.changes == "in-place"
        for instance in placement.instances:
            old = self._former(placement.key, instance)
            is_as_it_was = old and (old.host, old.resources) == (instance.host, instance.resources)
            restarts = old and transition and not in_place and transition.replaces(old, instance)
            if not instance.rented and (restarts or not is_as_it_was):
                yield instance, old

    def _while_changing(
        self,
        placement: Placement,
        transition: Transition | None,
        unstarted: Collection[tuple[str, str]],
    ) -> Charges:
        """What must be free while the old copies still run, save those that stop first."""
        key = placement.key
        spec = placement.chain.spec
        charges: Charges = {}
        for instance, old in self._new_copies(placement, transition):
            needs = self._footprint(placement, [instance])
            if old and instance.shared:
                if (key.namespace, instance.name) in unstarted:
                    _add(needs, self._shared[key.namespace, instance.name].charges, -1)
                elif old.resources != instance.resources and self._platform.changes == "replace":
                    raise Violation(f"{instance.name} cannot be resized")
            elif old and transition and instance.name in placement.recreated:
                if not spec.may_recreate(instance.workload(spec)):
                    raise Violation(f"{instance.name} may not stop before its successor runs")
                _add(needs, self._footprint(transition.before, [old]), -1)
                # They stop one at a time, so none can count on room that another leaves.
                needs = {account: max(amount, 0) for account, amount in needs.items()}
            _add(charges, needs)
        return charges

    def _check_cells(
        self,
        placement: Placement,
        transition: Transition | None,
        unstarted: Collection[tuple[str, str]],
    ) -> None:
        key = placement.key
        in_place = self._platform.changes == "in-place"
        starting = []
        gone = []
        for instance, old in self._new_copies(placement, transition):
            starting.append(instance)
            stops_first = instance.name in placement.recreated
            if old and (in_place or stops_first or (key.namespace, old.name) in unstarted):
                gone.append(old)
        if transition and in_place:
            staying = {instance.name for instance in placement.instances}
            for old in transition.before.instances:
                others = old.shared and self._shared[key.namespace, old.name].loads.keys() != {key}
                if old.name not in staying and not others:
                    gone.append(old)
        self._cells.check(placement, starting, gone)

    def _pay(self, charges: Charges, sign: int = 1) -> None:
        left = self._left
        for account, amount in charges.items():
            left[account] -= sign * amount

    def _footprint(self, placement: Placement, instances: Iterable[Instance]) -> Charges:
        """What these instances of the placement take from their hosts and quotas."""
        charges: Charges = {}
        hosts = self._hosts.named
        chain = placement.chain
        quotas = self._quotas.get(chain.metadata.namespace, ())
        for instance in instances:
            host = instance.host
            for resource, amount in instance.resources.items():
                charges[host, resource] = charges.get((host, resource), 0) + amount
            if host in hosts and PODS in hosts[host].capacity:
                charges[host, PODS] = charges.get((host, PODS), 0) + 1
            for quota in quotas:
                workload = instance.workload(chain.spec)
                usage = self._platform.quota_usage(chain, workload, instance.resources)
                _add(charges, {_account(quota, r): n for r, n in usage.items() if r in quota.free})
        return charges

    def _charges(
        self, placement: Placement, met: list[tuple[Instance, Workload, float]]
    ) -> Charges:
        """All but its shared instances, which are booked once for all their chains."""
        own = [i for i in placement.instances if not i.rented and i.load is None]
        charges = self._footprint(placement, own)
        for instance, workload, bps in met:
            if instance.rented:
                _add(charges, {(instance.host, f"offer of {workload.image}"): math.floor(bps)})
        self._fabric.charge(placement, charges)
        return charges

    def _book(self, placement: Placement, charges: Charges) -> None:
        key = placement.key
        if key in self._running:
            self._unbook(key)
        self._running[key] = (placement, charges)
        self._pay(charges)
        for instance in placement.instances:
            if instance.load is not None:
                image = instance.workload(placement.chain.spec).image
                name = (key.namespace, instance.name)
                shared = self._shared.setdefault(name, _Shared(instance, image))
                self._pay(shared.charges, -1)
                self._cells.leave(placement, shared.instance)
                shared.instance = instance
                shared.loads[key] = instance.load
                shared.charges = self._footprint(placement, [instance])
                self._pay(shared.charges)
            self._cells.enter(placement, instance)


def _account(quota: Quota, resource: str) -> Account:
    return f"the quota {quota.namespace}/{quota.name}", resource


def _add(charges: Charges, more: Charges, sign: int = 1) -> None:
    for account, amount in more.items():
        charges[account] = charges.get(account, 0) + sign * amount
