"""Gives instances another host at the same size: one that runs by a migration, a lost one anew."""

from collections.abc import Collection
from dataclasses import replace

from chainfit.cluster.network import Mask, Vector
from chainfit.cluster.rerouting import reroute
from chainfit.embedding.request import Request
from chainfit.errors import StalePlanError
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Migration, Rejection
from chainfit.model.quantity import CPU, SECOND
from chainfit.planner.bookings import Bookings, Resident
from chainfit.planner.move_costs import LEAVING_HOST, MoveCosts, cheapest
from chainfit.rules import capacity, eligibility, limits, mobility
from chainfit.rules.spread import Spread


class Mover:
    def __init__(self, bookings: Bookings, costs: MoveCosts, now: float | None) -> None:
        """With `now`, in seconds since the epoch, instances that moved within the cooldown stay."""
        self._bookings = bookings
        self._ledger = bookings.ledger
        self._now = now
        self._costs = costs

    def _placements(self, resident: Resident) -> list[Placement]:
        return [self._ledger.placement(key) for key in resident.chains]

    def why_immovable(self, resident: Resident) -> str | None:
        """As a clause that follows the instance's name."""
        instance = resident.instance
        for placement in self._placements(resident):
            own = placement.instance(instance.name)
            if reason := mobility.why_immovable(placement, own, self._ledger.platform):
                return reason
        if self._now is not None and instance.moved_at is not None:
            cooldown = self._bookings.settings.consolidation.cooldown / SECOND
            return "moved a short while ago" if self._now - instance.moved_at < cooldown else None
        return None

    def possible_targets(self, resident: Resident, among: Mask) -> Mask:
        """The hosts with room for a second copy that all its chains accept. Links aside."""
        ledger = self._ledger
        instance = resident.instance
        possible = capacity.hosts_with_room(ledger, instance.resources, among)
        for placement in self._placements(resident):
            possible = self._accepted_by(placement, placement.instance(instance.name), possible)
        possible[ledger.index[instance.host]] = False
        return possible

    def _accepted_by(self, placement: Placement, instance: Instance, among: Mask) -> Mask:
        ledger = self._ledger
        chain = placement.chain
        among = eligibility.eligible_hosts(ledger, chain, instance.workload(chain.spec), among)
        spread = Spread.as_it_runs(ledger, chain.spec, self._ledger.running[chain.key])
        if not spread.applies:
            return among
        others = [
            (other, ledger.index[other.host])
            for other in placement.instances
            if other.name != instance.name and not mobility.is_on_failed_host(ledger, other)
        ]
        return among & spread.open_hosts(ledger, instance, others)

    def costs(self, resident: Resident, leaving: Collection[str], packs_tightly: bool) -> Vector:
        """`leaving` are hosts that its neighbours will leave too, so that they do not hold it."""
        placements = self._placements(resident)
        moved = {i.name: None for p in placements for i in p.instances if i.host in leaving}
        return self._costs.of(resident.instance, placements, moved, packs_tightly)

    def migrate_to_cheapest(
        self, resident: Resident, costs: Vector, among: Mask
    ) -> Migration | None:
        for target in cheapest(costs, self.possible_targets(resident, among)):
            if migration := self.migrate(resident, target):
                return migration
        return None

    def migrate(self, resident: Resident, target: int) -> Migration | None:
        """Books the move if every chain of the instance keeps its rules."""
        name = resident.instance.name
        host = self._ledger.hosts[target].name
        after = []
        with self._bookings.trial() as trial:
            for placement in self._placements(resident):
                instance = placement.instance(name)
                when = instance.moved_at if self._now is None else self._now
                moved = self._rerouted(
                    placement.with_instance(instance._replace(host=host, moved_at=when))
                )
                if moved.recreated:
                    moved = replace(moved, recreated=frozenset())
                allowed = self._bookings.safe_migration_to(moved)
                if isinstance(allowed, Rejection) or not self._bookings.try_migration(allowed):
                    return None
                after.append(allowed)
            if self._ledger.released[target]:
                self._bookings.wake(target)
            trial.keep()
        return Migration(resident.chains[0], name, resident.instance.host, host, tuple(after))

    def _rerouted(self, placement: Placement) -> Placement:
        """Over the cheapest paths, or else the quickest or shortest if those break a limit."""
        network = self._ledger.network
        cheapest = reroute(placement, network, lambda _: self._costs.arc_lengths, booked=True)
        if network.is_tree or limits.is_within_limits(cheapest, network):
            return cheapest
        quickest = reroute(placement, network, lambda _: 1 + network.arc_delays, booked=True)
        if limits.is_within_limits(quickest, network):
            return quickest
        return reroute(placement, network, booked=True)

    def why_stuck(self, resident: Resident, among: Mask) -> str:
        """For a movable instance that found no target `among` these hosts."""
        ledger = self._ledger
        placement = self._placements(resident)[0]
        if (possible := self.possible_targets(resident, among)).any():
            elsewhere = resident.instance._replace(host=ledger.hosts[int(possible.argmax())].name)
            allowed = self._bookings.safe_migration_to(placement.with_instance(elsewhere))
            if isinstance(allowed, Rejection):
                return f"{allowed.reason}; {allowed.remedy}"
            return "a move would break a chain's bandwidth or limits"
        workload = resident.instance.workload(placement.chain.spec)
        in_use = " in use" if self._leaves_out_open_hosts(resident, among) else ""
        reason = f"no other host{in_use} has room and suits its selectors, taints and spread"
        return reason + eligibility.quote_refusals(ledger, placement.chain, [workload])

    def _leaves_out_open_hosts(self, resident: Resident, among: Mask) -> bool:
        left_out = self._ledger.open & ~among
        left_out[self._ledger.index[resident.instance.host]] = False
        return bool(left_out.any())

    def recheck(self, planned: Migration) -> Migration:
        """Books a move that was planned earlier. Raises StalePlanError if it no longer holds."""
        ledger = self._ledger
        source = ledger.index.get(planned.source)
        target = ledger.index.get(planned.target)
        if source is None or target is None or planned.source in ledger.network.down:
            raise StalePlanError(
                f"{planned.source} or {planned.target} has failed or left the cluster"
            )
        here = (r for r in self._bookings.residents(source) if planned.chain in r.chains)
        resident = next((r for r in here if r.instance.name == planned.instance), None)
        if resident is None:
            raise StalePlanError(f"it is no longer on {planned.source}")
        if reason := self.why_immovable(resident):
            raise StalePlanError(f"it {reason}")
        migration = self.migrate(resident, target) if ledger.schedulable[target] else None
        if migration is None:
            raise StalePlanError(f"it no longer fits on {planned.target}")
        return migration

    def with_lost_replaced(self, request: Request) -> Placement | None:
        """The running chain with each lost instance on its cheapest host. Nothing is booked.

        It is the quick way to repair on racks. It never goes back on a choice, so it may miss one.
        """
        ledger = self._ledger
        placement = request.previous
        assert placement is not None
        lost = [i for i in placement.instances if i.name in request.displaced]
        if not ledger.network.is_tree or any(i.shared or i.rented for i in lost):
            return None
        if not ledger.network.down.isdisjoint(limits.end_points(placement).values()):
            return None  # only a search can choose another ingress or egress
        moved: dict[str, int | None] = dict.fromkeys(request.displaced)
        with self._bookings.trial():
            for position, instance in enumerate(lost):
                hosts = request.hosts_for(instance.workload(placement.chain.spec))
                possible = capacity.hosts_with_room(ledger, instance.resources, hosts)
                costs = self._costs.of(instance, [placement], moved)
                # A host that also holds the other lost instances spares the traffic to them.
                rest = sum(i.resources.get(CPU, 0) for i in lost[position:])
                costs += LEAVING_HOST * (ledger.free(CPU) < rest)
                target = next(
                    cheapest(costs, self._accepted_by(placement, instance, possible)), None
                )
                if target is None:
                    return None
                moved[instance.name] = target
                host = ledger.hosts[target].name
                self._bookings.reserve(host, instance.resources)
                placement = placement.with_instance(instance._replace(host=host))
        planned = tuple(
            i._replace(state="ready", hold="", moved_at=None) for i in placement.instances
        )
        fresh = Placement(
            request.chain, placement.stages, planned, placement.links, placement.platform
        )
        return self._rerouted(fresh)
