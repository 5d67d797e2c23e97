"""Moves of single instances on a ledger, each accepted by the verifier, and their undoing."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.cluster.rerouting import ends_of
from chainfit.cluster.routing import Router
from chainfit.errors import StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.eligibility import host_filter
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Migration
from chainfit.model.quantity import CPU, SECOND
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.planner import Planner


@dataclass(slots=True, eq=False)
class Resident:
    """An instance on a host, with all the chains that it serves."""

    instance: Instance
    chains: list[ChainKey] = field(default_factory=list)

    @property
    def cpu(self) -> int:
        return self.instance.resources.get(CPU, 0)


class Mover:
    def __init__(self, snapshot: Snapshot, settings: Settings, now: float | None = None) -> None:
        """With `now`, instances that moved within the cooldown stay."""
        self.planner = Planner(snapshot, settings, explain=False)
        self.ledger, self.settings, self._now = self.planner.ledger, settings.consolidation, now
        self.migrations: list[Migration] = []
        self._replaced: list[list[Placement]] = []
        self.residents: list[list[Resident]] = [[] for _ in self.ledger.hosts]
        """As observed, largest first. Moves do not change these lists."""
        found: dict[tuple[str, str], Resident] = {}
        for key, placement in self.ledger.running.items():
            for instance in placement.instances:
                resident = found.setdefault((key.namespace, instance.name), Resident(instance))
                resident.chains.append(key)
        for resident in sorted(found.values(), key=lambda resident: -resident.cpu):
            if (host := self.ledger.index.get(resident.instance.host)) is not None:
                self.residents[host].append(resident)
        self.arrivals = np.zeros(len(self.ledger.hosts), int)

    def why_stuck(self, resident: Resident) -> str | None:
        instance, ledger = resident.instance, self.ledger
        if instance.rented:
            return "is rented there"
        if instance.hold:
            return f"is held: {instance.hold}"
        for placement in (ledger.running[key] for key in resident.chains):
            spec = placement.chain.spec
            function = spec.function(instance.function)
            if spec.do_not_move or function.do_not_move:
                return "is marked doNotMove"
            keeps_state = ledger.platform.moves_keep_state or function.allow_state_loss
            if instance.role == "function" and function.stateful and not keeps_state:
                return "is stateful and would lose its state (allowStateLoss permits that)"
            if not placement.ready:
                return "belongs to a chain that is not fully running"
        if self._now is not None and instance.moved_at is not None:
            resting = self._now - instance.moved_at < self.settings.cooldown / SECOND
            return "moved a short while ago" if resting else None
        return None

    def possible_targets(self, resident: Resident, among: Mask) -> Mask:
        """Those with room for a second copy, that all its chains accept."""
        ledger, instance = self.ledger, resident.instance
        possible = among & ledger.within_largest(instance.resources)
        for resource, amount in ledger.with_slot(instance.resources).items():
            if amount:
                possible &= ledger.free(resource) >= amount
        for key in resident.chains:
            spec = ledger.running[key].chain.spec
            possible &= ledger.admitted(host_filter(spec, instance.workload(spec)))
            for host in self.siblings(resident, key) if spec.spread != "none" else ():
                possible[
                    ledger.rack_of == ledger.rack_of[host] if spec.spread == "rack" else host
                ] = False
        possible[ledger.index[instance.host]] = False
        return possible

    def siblings(self, resident: Resident, key: ChainKey) -> list[int]:
        """The hosts of the chain's other instances."""
        others = (i for i in self.ledger.running[key].instances if i.name != resident.instance.name)
        return [self.ledger.index[i.host] for i in others if i.host in self.ledger.index]

    def move(self, resident: Resident, target: int) -> bool:
        """Books the move if every chain of the instance keeps its bandwidth and its limits."""
        ledger, name, host = self.ledger, resident.instance.name, self.ledger.hosts[target].name
        before = [ledger.placement(key) for key in resident.chains]
        after: list[Placement] = []
        for placement in before:
            instance = placement.instance(name)
            moved = instance._replace(
                host=host, moved_at=instance.moved_at if self._now is None else self._now
            )
            rerouted = self._rerouted(placement.with_instance(moved))
            if rerouted is None or not self.planner.try_book(rerouted):
                self._take_back(before[: len(after)])
                return False
            after.append(rerouted)
        source = resident.instance.host
        self.migrations.append(Migration(resident.chains[0], name, source, host, tuple(after)))
        self._replaced.append(before)
        self.arrivals[target] += 1
        return True

    def recheck(self, move: Migration) -> Migration:
        """Books a move that was planned earlier. Raises StalePlanError if it no longer holds."""
        ledger = self.ledger
        source, target = ledger.index.get(move.source), ledger.index.get(move.target)
        if source is None or target is None or ledger.hosts[source].down:
            raise StalePlanError(f"{move.source} or {move.target} has failed or left the cluster")
        here = (r for r in self.residents[source] if r.instance.name == move.instance)
        if (resident := next((r for r in here if move.chain in r.chains), None)) is None:
            raise StalePlanError(f"it is no longer on {move.source}")
        if stuck := self.why_stuck(resident):
            raise StalePlanError(f"it {stuck}")
        only = ledger.schedulable & (np.arange(len(ledger.hosts)) == target)
        if not (self.possible_targets(resident, only)[target] and self.move(resident, target)):
            raise StalePlanError(f"it no longer fits on {move.target}")
        return self.migrations[-1]

    def undo_to(self, count: int) -> None:
        while len(self.migrations) > count:
            self.arrivals[self.ledger.index[self.migrations.pop().target]] -= 1
            self._take_back(self._replaced.pop())

    def _take_back(self, placements: Iterable[Placement]) -> None:
        for placement in placements:
            self.planner.take_back(placement)

    def _rerouted(self, placement: Placement) -> Placement | None:
        network = self.ledger.network
        host_of = {instance.name: instance.host for instance in placement.instances}
        ends = [ends_of(link, host_of) for link in placement.links]
        stale = [
            i for i, link in enumerate(placement.links) if ends[i] != (link.path[0], link.path[-1])
        ]
        if any(name not in network.index for i in stale for name in ends[i]):
            return None
        links = list(placement.links)
        if network.is_tree:
            for i in stale:
                links[i] = links[i]._replace(path=network.tree_path(*ends[i]))
        elif not self._route_on_graph(placement, links, {i: ends[i] for i in stale}):
            return None
        return replace(placement, links=tuple(links))

    def _route_on_graph(
        self, placement: Placement, links: list[Link], ends: dict[int, tuple[str, str]]
    ) -> bool:
        network, spec = self.ledger.network, placement.chain.spec
        lengths = 1 + network.arc_prices / max(network.arc_prices.max(initial=0), 1e-12)
        if spec.max_delay is not None:
            lengths = lengths + network.arc_delays
        elif spec.max_hops is not None:
            lengths = np.ones(network.routable)
        free, carried = network.free.copy(), list(network.carried)
        try:
            network.carry([links[i] for i in ends], -1)
            for i, (a, b) in ends.items():
                router = Router(network, lambda _: lengths)
                if (path := router.path(network.index[a], network.index[b], links[i].bps)) is None:
                    return False
                links[i] = links[i]._replace(path=path)
                network.carry([links[i]])
            return True
        finally:
            network.free[:], network.carried[:] = free, carried
