"""What it costs to move one instance to each host, with the rest of its chain where it is.

It is a greedy score, computed for all hosts at once, so that thousands of moves can be planned in
seconds. Costs are in crossings: the chain's whole traffic passing from one rack to another.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.cluster.routing import Router
from chainfit.embedding.demand import host_types
from chainfit.embedding.fragmentation import LOOSE_FIT, Fragmentation
from chainfit.model.chain import ChainSpec
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU, Resources
from chainfit.rules.eligibility import preferred_hosts

LEAVING_HOST = 0.13
"""The chain's traffic passing between two hosts of a rack."""
HOP = 0.5
"""The same over one link of a graph."""
SLOWEST_LINK = 30.0
"""On top, for the link with the most delay, and in proportion for others. It outweighs any fit."""
DEAREST_LINK = 1e4
"""Likewise for the link with the highest price. It outweighs any delay."""
PACKING = 500.0
"""How much more the fit counts in consolidation, where a tight one outweighs any crossing."""
BESIDE_A_REPLICA = 1e6
"""For each other replica of the function on the host. It outweighs any price."""
LAST_RESORT = 1e8
"""For a host that is released or tainted PreferNoSchedule."""
LIGHTEST_LINK = 0.01
"""The least share of the chain's traffic that a link counts as, so that its delay still matters."""
TARGETS_TRIED = 8
"""Hosts with room that are tried for one instance, in case the cheapest lacks the bandwidth."""


class MoveCosts:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._network = ledger.network
        self._distances: dict[int, Vector] = {}

    @cached_property
    def arc_lengths(self) -> Vector:
        delays = self._network.arc_delays
        prices = self._network.arc_prices
        slowest = max(delays.max(initial=0), 1)
        dearest = max(prices.max(initial=0), 1e-12)
        lengths: Vector = HOP + SLOWEST_LINK * delays / slowest + DEAREST_LINK * prices / dearest
        return lengths

    @cached_property
    def _fragmentation(self) -> Fragmentation | None:
        """What it costs to use up the hosts that have something scarce. None if all are alike."""
        return Fragmentation(self._ledger, []) if host_types(self._ledger).intended else None

    def of(
        self,
        instance: Instance,
        placements: Sequence[Placement],
        moved: Mapping[str, int | None],
        packs_tightly: bool = False,
    ) -> Vector:
        """`moved` has the new hosts of its neighbours, or None for one that has yet to move."""
        ledger = self._ledger
        traffic = []
        for link in (link for placement in placements for link in placement.links):
            if instance.name in (link.source, link.target):
                other, end = (link.target, -1) if link.source == instance.name else (link.source, 0)
                place = moved.get(other, self._network.index.get(link.path[end]))
                if place is not None:
                    traffic.append((place, link.bps + link.reply))
        chain = placements[0].chain
        costs = self.beside(instance.resources, traffic, chain.spec, packs_tightly)
        for replica in _other_replicas(placements[0], instance):
            if (host := moved.get(replica.name, ledger.index.get(replica.host))) is not None:
                costs[host] += BESIDE_A_REPLICA
        preferred = preferred_hosts(ledger, chain, instance.workload(chain.spec), ledger.open)
        return np.where(preferred, costs, costs + LAST_RESORT)

    def beside(
        self,
        size: Resources,
        traffic: Iterable[tuple[int, int]],
        spec: ChainSpec,
        packs_tightly: bool = False,
    ) -> Vector:
        """For an instance that exchanges `traffic`, in bits a second, with some places."""
        ledger = self._ledger
        weight = PACKING if packs_tightly else 1
        costs = ledger.free(CPU) * (weight * LOOSE_FIT / max(ledger.largest_cpu, 1))
        if self._fragmentation:
            costs += weight * self._fragmentation.lasting_costs(size)
        total = max(spec.bandwidth + spec.return_bandwidth, 1)
        shares: dict[int, float] = {}
        for place, bps in traffic:
            shares[place] = shares.get(place, 0) + max(bps / total, LIGHTEST_LINK)
        costs += self._of_traffic(shares)
        return costs

    def _of_traffic(self, shares: Mapping[int, float]) -> Vector:
        if self._network.is_tree:
            return self._on_racks(shares)
        costs = np.zeros(len(self._ledger.hosts))
        for place, share in shares.items():
            costs += share * self._distances_from(place)
        return costs

    def _distances_from(self, place: int) -> Vector:
        if place not in self._distances:
            router = Router(self._network, lambda _: self.arc_lengths)
            self._distances[place] = router.distances(place, 0)[: len(self._ledger.hosts)]
        return self._distances[place]

    def _on_racks(self, shares: Mapping[int, float]) -> Vector:
        """The cost depends only on the rack, save for a discount on each neighbour's own host."""
        ledger = self._ledger
        uplinks = self._uplink_lengths
        by_rack = np.zeros(ledger.rack_count)
        for place, share in shares.items():
            rack = (
                self._rack_of_place.get(place)
                if place >= len(ledger.hosts)
                else ledger.rack_of[place]
            )
            crossing = uplinks + (0 if rack is None else uplinks[rack])
            if rack is not None:
                crossing[rack] = 0
            by_rack += share * crossing
        costs: Vector = by_rack.take(ledger.rack_of)
        for place, share in shares.items():
            if place < len(costs):
                costs[place] -= share * LEAVING_HOST
        return costs

    @cached_property
    def _rack_of_place(self) -> dict[int, int]:
        """For the switches of racks."""
        switch_of = self._ledger.substrate.switch_of
        index = self._network.index
        return {index[switch_of[name]]: rack for name, rack in self._ledger.rack_index.items()}

    @cached_property
    def _uplink_lengths(self) -> Vector:
        switch_of = self._ledger.substrate.switch_of
        lengths = np.zeros(self._ledger.rack_count)
        for name, rack in self._ledger.rack_index.items():
            if name:
                (uplink,) = self._network.arcs_of((switch_of[name], switch_of[""]))
                lengths[rack] = self.arc_lengths[uplink]
        return lengths


def _other_replicas(placement: Placement, instance: Instance) -> list[Instance]:
    """The other instances that `minInstances` asks for. Empty if this is not one of them."""
    asked = placement.chain.spec.function(instance.function).min_instances
    replicas = placement.instances_of(instance.function)[:asked] if asked > 1 else []
    others = [replica for replica in replicas if replica.name != instance.name]
    return others if len(others) < len(replicas) else []


def cheapest(costs: Vector, possible: Mask) -> Iterator[int]:
    """A few of the possible hosts, cheapest first."""
    left = np.where(possible, costs, np.inf)
    for _ in range(TARGETS_TRIED if len(left) else 0):
        host = int(left.argmin())
        if left[host] == np.inf:
            return
        left[host] = np.inf
        yield host
