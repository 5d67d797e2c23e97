"""Empties one host wholly or leaves it alone, within the guards."""

from collections.abc import Callable, Mapping

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.consolidation.mover import Mover, Resident
from chainfit.consolidation.power import PowerModel
from chainfit.consolidation.spare import keeps_spare
from chainfit.model.names import INGRESS
from chainfit.model.quantity import CPU

TARGETS_TRIED = 8
ORDERS_TRIED = 4
BESIDE_ITS_CHAIN, IN_ITS_CHAINS_RACK = 0.1, 0.03
"""What keeping traffic local is worth, as a share of a host's CPU left unused."""


class Evacuation:
    def __init__(self, mover: Mover) -> None:
        self.mover, self.ledger = mover, mover.ledger
        self.power = PowerModel(self.ledger, mover.settings)
        self.watts_at_start = float(self.power.watts().sum())
        self.released: list[int] = []
        self.restored: list[int] = []
        self.stuck_at = ""
        """The instance at which `move_all` last gave up."""
        self.left_alone: dict[int, str] = {}
        """Hosts that run instances of ours and were not emptied, with the reason."""
        self._in_use = np.array(
            [
                bool(here) or h.occupied
                for here, h in zip(mover.residents, self.ledger.hosts, strict=True)
            ],
            bool,
        )
        self._anchored = {host for host, _ in self.ledger.offer_free}
        for placement in self.ledger.running.values():
            self._anchored.update(
                link.path[0] for link in placement.links if link.source == INGRESS
            )
            instances = {instance.name for instance in placement.instances}
            self._anchored.update(
                link.path[-1] for link in placement.links if link.target not in instances
            )

    def targets(self) -> Mask:
        """Moving to an idle host would save nothing."""
        targets: Mask = self.ledger.open & (self._in_use | (self.mover.arrivals > 0))
        return targets

    def candidates(self) -> list[int]:
        found = []
        for host, residents in enumerate(self.mover.residents):
            if residents and self.ledger.open[host]:
                if reason := self._why_needed(host) or self.why_stuck(host):
                    self.left_alone[host] = reason
                else:
                    found.append(host)
        return found

    def _why_needed(self, host: int) -> str | None:
        if self.ledger.hosts[host].occupied:
            return "other workloads run there"
        if self.ledger.hosts[host].name in self._anchored:
            return "traffic enters or leaves there, or it has instances on offer"
        return None

    def why_stuck(self, host: int) -> str | None:
        stuck = ((r.instance.name, self.mover.why_stuck(r)) for r in self.mover.residents[host])
        return next((f"{name} {reason}" for name, reason in stuck if reason), None)

    def release_idle_hosts(self) -> None:
        """Only when cordoning: merely marking a host that is idle already changes nothing."""
        idle = self.ledger.schedulable & ~self._in_use & (self.mover.arrivals == 0)
        for host in np.flatnonzero(idle)[::-1].tolist() if self.mover.settings.cordon else ():
            if not self._why_needed(host) and self._keeps_spare_without(host):
                self._release(host)

    def empty(
        self,
        host: int,
        among: Mask,
        wishes: Mapping[Resident, int] | None = None,
        veto: Callable[[], str | None] = lambda: None,
    ) -> bool:
        """Moves all that runs there to hosts `among` these, and releases it if that pays."""
        mover, start = self.mover, len(self.mover.migrations)
        if mover.arrivals[host]:
            return False
        reason = self.move_all(host, among, wishes or {}) or veto()
        if not reason and not self._keeps_spare_without(host):
            reason = "too little spare capacity would be left"
        elif not reason and self._watts_saved(host, start) < 0:
            reason = "its instances would draw more power elsewhere"
        if reason:
            mover.undo_to(start)
            self.left_alone[host] = reason
            return False
        self.left_alone.pop(host, None)
        self._release(host)
        return True

    def move_all(self, host: int, among: Mask, wishes: Mapping[Resident, int]) -> str | None:
        """Moves all, or says why not and moves none."""
        mover = self.mover
        if len(mover.migrations) + len(mover.residents[host]) > mover.settings.max_moves:
            return f"that would exceed the budget of {mover.settings.max_moves} moves"
        start, order = len(mover.migrations), list(mover.residents[host])
        for _ in range(ORDERS_TRIED):
            stuck = next((r for r in order if not self._move(r, among, wishes)), None)
            if stuck is None:
                return None
            had_room = mover.possible_targets(stuck, among).any()
            mover.undo_to(start)
            self.stuck_at = stuck.instance.name
            if stuck is order[0] or not mover.possible_targets(stuck, among).any():
                break
            order.sort(key=lambda resident: resident is not stuck)  # the others took its place
        if had_room:
            return "a move would break a chain's bandwidth or limits"
        in_use = " in use" if (self.ledger.open & ~among).any() else ""
        return f"no other host{in_use} has room and suits its selectors, taints and spread"

    def _move(self, resident: Resident, among: Mask, wishes: Mapping[Resident, int]) -> bool:
        scores = self._scores(resident, among)
        if resident in wishes:
            scores[wishes[resident]] -= 1e3
        for _ in range(TARGETS_TRIED):
            target = int(scores.argmin())
            if scores[target] == np.inf:
                break
            if self.mover.move(resident, target):
                return True
            scores[target] = np.inf
        return False

    def _scores(self, resident: Resident, among: Mask) -> np.ndarray:
        """The tightest fit, leaning towards the rest of its chain. Released hosts come last."""
        ledger = self.ledger
        scores = ledger.free(CPU) / max(ledger.largest_cpu, 1) + 10 * ledger.released
        if siblings := self.mover.siblings(resident, resident.chains[0]):
            racks = np.zeros(len(scores), bool)
            racks[ledger.rack_of[siblings]] = True
            scores -= IN_ITS_CHAINS_RACK * racks[ledger.rack_of]
            scores[siblings] -= BESIDE_ITS_CHAIN
        return np.where(self.mover.possible_targets(resident, among), scores, np.inf)

    def _keeps_spare_without(self, host: int) -> bool:
        staying = self.ledger.open.copy()
        staying[host] = False
        return keeps_spare(self.ledger, staying, self.mover.settings.spare_share)

    def _watts_saved(self, host: int, start: int) -> float:
        slope, index = self.power.per_millicore, self.ledger.index
        cpu = {(r.chains[0], r.instance.name): r.cpu for r in self.mover.residents[host]}
        moves = self.mover.migrations[start:]
        dearer = sum(
            cpu[m.chain, m.instance] * (slope[index[m.target]] - slope[host]) for m in moves
        )
        return float(self.power.idle[host] - dearer)

    def restore(self, host: int) -> None:
        if self.ledger.released[host]:
            self.ledger.restore(host)
            self.restored.append(host)

    def _release(self, host: int) -> None:
        self.ledger.release(host, self.mover.settings.cordon)
        self.released.append(host)
