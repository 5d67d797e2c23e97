"""Whether a placement fits beside all that runs, kept in accounts of the verifier's own."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ChainKey, Workload
from chainfit.model.eligibility import host_filter
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU, PODS
from chainfit.model.snapshot import Snapshot
from chainfit.verifier.paths import Account, Charges, Fabric
from chainfit.verifier.structure import Violation, Walk, check_order


@dataclass
class _Shared:
    instance: Instance
    image: str
    loads: dict[ChainKey, int] = field(default_factory=dict)


class Verifier:
    """Follows a cluster as placements are admitted to it and released."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._substrate, self._platform = snapshot.substrate, snapshot.platform
        self._hosts = self._substrate.host_named
        self._fabric = Fabric(self._substrate)
        self._step = math.lcm(self._substrate.cpu_step, self._platform.cpu_step)
        self._left = dict(self._fabric.limits)
        for (host, image), offer in self._substrate.offer_at.items():
            self._left[host, f"offer of {image}"] = (
                math.inf if offer.bandwidth is None else offer.bandwidth
            )
        self._running: dict[ChainKey, tuple[Placement, Charges]] = {}
        self._shared: dict[tuple[str, str], _Shared] = {}
        for placement in snapshot.chains:
            self.assume(placement)

    def assume(self, placement: Placement) -> None:
        """Books what already runs, right or wrong."""
        met = []
        if any(instance.rented for instance in placement.instances):
            with suppress(Violation):
                met = Walk(placement, self._platform).met
        self._book(placement, self._charges(placement, met))

    def admit(self, placement: Placement, unstarted: Collection[tuple[str, str]] = ()) -> None:
        """Books it in place of its former version, or raises UnsafePlanError and books nothing.

        The `unstarted` shared instances are booked, but have no running copy to be replaced.
        """
        try:
            charges = self._charges(placement, self._check_rules(placement))
            self._check_room(placement, charges, unstarted)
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

    def _check_rules(self, placement: Placement) -> list[tuple[Instance, Workload, float]]:
        check_order(placement, self._platform)
        met = Walk(placement, self._platform).met
        self._check_hosts(placement, met)
        self._fabric.check(placement, met)
        return met

    def release(self, key: ChainKey) -> None:
        placement, charges = self._running.pop(key)
        self._pay(charges, -1)
        for instance in placement.instances:
            if instance.load is not None:
                shared = self._shared[key.namespace, instance.name]
                del shared.loads[key]
                if not shared.loads:
                    self._pay(self._footprint([shared.instance]), -1)
                    del self._shared[key.namespace, instance.name]

    def _balance(self, account: Account) -> float:
        if account not in self._left:
            host = self._hosts.get(account[0])
            self._left[account] = (
                host.limit(account[1]) - host.used.get(account[1], 0) if host else 0
            )
        return self._left[account]

    def _pay(self, charges: Charges, sign: int = 1) -> None:
        for account, amount in charges.items():
            self._left[account] = self._balance(account) - sign * amount

    def _footprint(self, instances: list[Instance]) -> Charges:
        charges: Charges = {}
        for instance in instances:
            host = instance.host
            for resource, amount in instance.resources.items():
                charges[host, resource] = charges.get((host, resource), 0) + amount
            if host in self._hosts and PODS in self._hosts[host].capacity:
                charges[host, PODS] = charges.get((host, PODS), 0) + 1
        return charges

    def _charges(
        self, placement: Placement, met: list[tuple[Instance, Workload, float]]
    ) -> Charges:
        """All but its shared instances, which are booked once for all their chains."""
        charges = self._footprint(
            [i for i in placement.instances if not i.rented and i.load is None]
        )
        for instance, workload, bps in met:
            if instance.rented:
                account = (instance.host, f"offer of {workload.image}")
                charges[account] = charges.get(account, 0) + math.floor(bps)
        self._fabric.charge(placement, charges)
        return charges

    def _book(self, placement: Placement, charges: Charges) -> None:
        key = placement.key
        if key in self._running:
            self.release(key)
        self._running[key] = (placement, charges)
        self._pay(charges)
        for instance in placement.instances:
            if instance.load is not None:
                if shared := self._shared.get((key.namespace, instance.name)):
                    self._pay(self._footprint([shared.instance]), -1)
                else:
                    image = instance.workload(placement.chain.spec).image
                    shared = self._shared[key.namespace, instance.name] = _Shared(instance, image)
                shared.instance, shared.loads[key] = instance, instance.load
                self._pay(self._footprint([instance]))

    def _former(self, key: ChainKey, instance: Instance) -> Instance | None:
        if instance.load is not None:
            shared = self._shared.get((key.namespace, instance.name))
            return shared.instance if shared else None
        running = self._running[key][0].instances if key in self._running else ()
        return next((old for old in running if old.name == instance.name), None)

    def _check_hosts(
        self, placement: Placement, met: list[tuple[Instance, Workload, float]]
    ) -> None:
        spec, key = placement.chain.spec, placement.key
        for instance, workload, _ in met:
            if (host := self._hosts.get(instance.host)) is None:
                raise Violation(f"there is no host {instance.host}")
            rules = host_filter(spec, workload)
            if not ((host.schedulable or (host.released and not host.down)) and rules.admits(host)):
                old = self._former(key, instance)
                if not (old and old.host == host.name and rules.selects(host)):
                    raise Violation(f"{host.name} does not accept {instance.name}")
            if instance.rented:
                if (
                    not self._platform.rentals
                    or (host.name, workload.image) not in self._substrate.offer_at
                ):
                    raise Violation(f"{host.name} has no offer for {instance.name}")
                continue
            if instance.resources.get(CPU, 0) % self._step and not self._former(key, instance):
                raise Violation(f"the cpu of {instance.name} is not in whole steps")
            for resource, most in host.largest.items():
                if instance.resources.get(resource, 0) > most:
                    raise Violation(f"{instance.name} has more {resource} than {host.name} allows")
            if instance.load is not None:
                self._check_shared(key, instance, workload)
        if spec.spread != "none":
            hosts = [self._hosts[instance.host] for instance in placement.instances]
            domains = {host.name if spec.spread == "host" else host.rack for host in hosts}
            if len(domains) < len(hosts):
                raise Violation(f"two instances share a {spec.spread}")

    def _check_shared(self, key: ChainKey, instance: Instance, workload: Workload) -> None:
        loads = {key: instance.load or 0}
        if shared := self._shared.get((key.namespace, instance.name)):
            loads = shared.loads | loads
            if shared.image != workload.image:
                raise Violation(f"{instance.name} runs another image")
        if sum(loads.values()) > instance.resources.get(CPU, 0):
            raise Violation(f"{instance.name} is too small for its chains")

    def _check_room(
        self, placement: Placement, charges: Charges, unstarted: Collection[tuple[str, str]]
    ) -> None:
        """Only what it adds must be free: a host that others overfilled keeps what it has."""
        key = placement.key
        former, former_charges = self._running.get(key, (None, {}))
        shared = [instance for instance in placement.instances if instance.load is not None]
        needed = charges
        if former or shared:
            olds = [old for instance in shared if (old := self._former(key, instance))]
            alone = (
                s.instance for s in self._shared.values() if former and s.loads.keys() == {key}
            )
            olds += [old for old in alone if old not in olds]
            needed = dict(charges)
            for part, sign in (
                (former_charges, -1),
                (self._footprint(shared), 1),
                (self._footprint(olds), -1),
            ):
                for account, amount in part.items():
                    needed[account] = needed.get(account, 0) + sign * amount
            if self._platform.changes != "in-place":
                needed |= self._starting(placement, unstarted)
        for account, amount in needed.items():
            if amount > 0 and amount > self._balance(account):
                raise Violation(f"{account[0]} is out of {account[1]}")

    def _starting(self, placement: Placement, unstarted: Collection[tuple[str, str]]) -> Charges:
        """What must be free while everything that runs now still does."""
        starting = [i for i in placement.instances if self._starts(placement, i)]
        charges = self._footprint(starting)
        for instance in starting:
            if instance.load is None or not (old := self._former(placement.key, instance)):
                continue
            if (placement.key.namespace, instance.name) in unstarted:
                for account, amount in self._footprint([old]).items():
                    charges[account] = charges.get(account, 0) - amount
            elif old.resources != instance.resources and self._platform.changes == "replace":
                raise Violation(f"{instance.name} cannot be resized")
        return charges

    def _starts(self, placement: Placement, instance: Instance) -> bool:
        old = self._former(placement.key, instance)
        if not old or (old.host, old.resources) != (instance.host, instance.resources):
            return True
        if instance.load is not None:
            return False
        before, now = self._running[placement.key][0].chain, placement.chain
        fingerprint = self._platform.fingerprint
        return fingerprint(before, old.workload(before.spec)) != fingerprint(
            now, instance.workload(now.spec)
        )
