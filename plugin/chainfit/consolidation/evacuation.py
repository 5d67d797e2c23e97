"""One run of consolidation: asks the planner to empty one host after another, within the guards."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from chainfit.cluster.network import Mask, Vector
from chainfit.consolidation.devices import stranding_hosts
from chainfit.consolidation.power import PowerModel
from chainfit.consolidation.shared_hosts import has_room_for_others, is_worth_leaving
from chainfit.consolidation.spare import keeps_spare, restore_spare
from chainfit.embedding.figures import link_cost
from chainfit.model.plan import Plan
from chainfit.model.quantity import CPU
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.planner import Answer, Planner, Question
from chainfit.rules.limits import end_points

_ROUNDING = 1e-9


class Evacuation:
    def __init__(self, snapshot: Snapshot, settings: Settings, now: float | None = None) -> None:
        """It begins by bringing back as many released hosts as the spare capacity calls for."""
        self.planner = Planner(snapshot, settings, now=now)
        self.ledger = ledger = self.planner.ledger
        self.settings = settings.consolidation
        self.power = PowerModel(ledger, self.settings)
        self._watts_at_start = float(self.power.watts().sum())
        self._released_at_start = ledger.released.copy()
        restore_spare(ledger, self.settings.spare_share)
        self.answer = Answer()
        self.moves = 0
        """Migrations, and instances that are replaced by smaller ones."""
        self.released: list[int] = []
        self.left_alone: dict[int, str] = {}
        """Hosts that run instances of ours and were not emptied, with the reason."""
        self.residents = [self.planner.bookings.residents(i) for i in range(len(ledger.hosts))]
        """By host, as observed and largest first. Moves do not change these lists."""
        self.received = np.zeros(len(ledger.hosts), bool)
        """The hosts that an instance has moved to. They stay, so that none moves twice."""
        self._shared = np.array(
            [self.settings.shared_hosts and is_worth_leaving(host) for host in ledger.hosts], bool
        )
        """Occupied hosts that count as emptied once our instances have left."""
        occupied = np.array([host.occupied for host in ledger.hosts], bool) & ~self._shared
        self._in_use = occupied | np.array([bool(here) for here in self.residents], bool)
        self._anchored = {host for host, _ in ledger.offer_free}
        for placement in ledger.running.values():
            if placement.chain.spec.ingress or placement.chain.spec.egress:
                self._anchored.update(end_points(placement).values())

    def plan(self, notes: tuple[str, ...] = ()) -> Plan:
        ledger = self.ledger
        # A host that others still use is neither marked nor cordoned, and saves no power yet.
        left = [host for host in self.released if self._shared[host]]
        for host in left:
            ledger.restore(host)
        if left:
            names = some_of([ledger.hosts[host].name for host in left])
            notes = (f"left to other workloads, for a node autoscaler to remove: {names}", *notes)
        plan = self.planner.plan_of(self.answer)
        restored = np.flatnonzero(self._released_at_start & ~ledger.released)
        # A host that was brought back and released again has nothing left to do.
        released = (
            host
            for host in self.released
            if not self._shared[host]
            and (
                not self._released_at_start[host]
                or ledger.hosts[host].schedulable > ledger.schedulable[host]
            )
        )
        return replace(
            plan,
            released_hosts=tuple(ledger.hosts[host].name for host in released),
            restored_hosts=tuple(ledger.hosts[host].name for host in restored),
            watts_saved=self._watts_at_start - float(self.power.watts().sum()),
            notes=(*notes, *plan.notes),
        )

    def targets(self) -> Mask:
        """The open hosts that are in use. Moving to an idle one would save nothing."""
        targets: Mask = self.ledger.open & (self._in_use | self.received)
        return targets

    def candidates(self) -> list[int]:
        """The hosts that might be emptied. For the others, `left_alone` gets the reason."""
        found = []
        for host, residents in enumerate(self.residents):
            if residents and self.ledger.open[host]:
                if reason := self._why_needed(host) or self._why_immovable(host):
                    self.left_alone[host] = reason
                else:
                    found.append(host)
        return found

    def _why_needed(self, host: int) -> str | None:
        if self.ledger.hosts[host].occupied and not self._shared[host]:
            return "other workloads run there"
        if self.ledger.hosts[host].name in self._anchored:
            return "traffic enters or leaves there, or it has instances on offer"
        return None

    def _why_immovable(self, host: int) -> str | None:
        for resident in self.residents[host]:
            if reason := self.planner.mover.why_immovable(resident):
                return f"{resident.instance.name} {reason}"
        return None

    def release_idle_hosts(self) -> None:
        """Only when cordoning: merely marking a host that is idle already changes nothing."""
        idle = self.ledger.schedulable & ~self._in_use & ~self.received & ~self._shared
        for host in np.flatnonzero(idle)[::-1].tolist() if self.settings.cordon else ():
            if not self._why_needed(host) and self._keeps_spare_without(host):
                self._release(host)

    def empty(
        self,
        host: int,
        among: Mask,
        suggested: Mapping[tuple[str, str], int] | None = None,
        veto: Callable[[], str | None] = lambda: None,
        split: bool = False,
    ) -> bool:
        """Moves all that runs there to hosts `among` these, and releases it if that pays."""
        if self.received[host]:
            return False
        if self.moves + len(self.residents[host]) > self.settings.max_moves:
            self.left_alone[host] = (
                f"that would exceed the budget of {self.settings.max_moves} moves"
            )
            return False
        question = Question(
            closed=[host],
            targets=among,
            suggested=suggested or {},
            packs_tightly=True,
            migrations_only=not split,
        )
        free = self.ledger.free(CPU).copy()
        link_costs = self._link_costs(host)
        stranding = stranding_hosts(self.ledger)
        with self.planner.bookings.trial() as trial:
            answer = self.planner.answer(question)
            reason = answer.blocked[0].reason if answer.blocked else veto()
            if not reason and self._link_costs(host) > link_costs + _ROUNDING:
                reason = "its traffic would cost more elsewhere"
            if not reason and stranding_hosts(self.ledger) > stranding:
                reason = "its instances would leave devices without the CPU or memory to use them"
            if reason := reason or self._why_not_worth_it(host, free):
                self.left_alone[host] = reason
                return False
            trial.keep()
        self.record(answer)
        self.left_alone.pop(host, None)
        self._release(host)
        return True

    def record(self, answer: Answer) -> None:
        self.answer.extend(answer)
        arrivals = [migration.target for migration in answer.migrations]
        self.moves += len(arrivals)
        for change in (decision.diff for decision in answer.decisions if decision.diff):
            arrivals += [step.instance.host for step in change.of("start", "move")]
            self.moves += len(change.restarts)
        self.received[[self.ledger.index[name] for name in arrivals]] = True

    def _link_costs(self, host: int) -> float:
        """Of the chains that had an instance on this host."""
        ledger = self.ledger
        residents = self.residents[host] if ledger.network.priced else ()
        keys = sorted({key for resident in residents for key in resident.chains})
        return sum(link_cost(ledger.running[key], ledger.network) for key in keys)

    def _why_not_worth_it(self, host: int, free_before: Vector) -> str | None:
        if not self._keeps_spare_without(host):
            return "too little spare capacity would be left"
        if not self._leaves_room_for_others(host):
            return "the other workloads of the hosts that are left would fit nowhere"
        added = free_before - self.ledger.free(CPU)
        added[host] = -sum(resident.cpu for resident in self.residents[host])
        if added @ self.power.per_millicore > self.power.idle[host] + _ROUNDING:
            return "its instances would draw more power elsewhere"
        return None

    def _leaves_room_for_others(self, host: int) -> bool:
        if not self.settings.shared_hosts:
            return True
        staying = self.targets()
        staying[host] = False
        leaving = (left for left in (*self.released, host) if self._shared[left])
        return has_room_for_others(self.ledger, leaving, staying)

    def _keeps_spare_without(self, host: int) -> bool:
        staying = self.ledger.open.copy()
        staying[host] = False
        return keeps_spare(self.ledger, staying, self.settings.spare_share)

    def _release(self, host: int) -> None:
        self.ledger.release(host, self.settings.cordon)
        self.released.append(host)
