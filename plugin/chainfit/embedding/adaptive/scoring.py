"""What the beam search minimises, as one number.

Disruption of a running chain outweighs money, and money outweighs the rest: load on links, delay,
new instances and fragmentation. Those count in crossings, as in the fast search: one is the chain's
traffic over four hops, which on racks is a change of rack.
"""

from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.fragmentation import Fragmentation
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU, MBPS, Resources
from chainfit.shaping.shape import Node, Shape
from chainfit.shaping.traffic import serial

DISRUPTION = 1e8
"""One unit of disruption to a running chain. It is large enough to outweigh all money."""
DISPLACING = DISRUPTION / 2
"""Taking the room of an instance that is not placed yet, and would then have to move."""
MONEY = 1e4
"""The chain's dearest licence, hop or offer. It is large enough to outweigh all that follows."""

# These weights decide among equally cheap placements. They are round figures, which the backbone,
# dimensioning and composition scenarios check.
HOP = 0.25
"""The chain's traffic over one arc."""
CONGESTION = 2.0
"""Taking all that an arc has free. It trades a longer path for one with more room."""
DELAY = 0.1
"""Crossing the slowest arc, so that the faster of two equal paths wins."""
NEW_INSTANCE = 0.2
"""Starting an instance rather than joining one. It is worth a little less than a hop."""
CPU_TAKEN = 2.0
"""Taking as much CPU as the largest host has. It favours joining an instance with CPU to spare."""
CPU_LEFT = 0.3
"""Leaving a whole host's CPU free. Among equals the fullest host that fits wins."""
WAKING = 1000.0
"""Using a released host, which no saving of traffic or fragmentation is worth."""
MOST_FOR_SLOTS = 100.0
"""A cap on the cost of the slots that an instance takes, to keep it below waking and money."""
CROWDING_OUT = 0.25
"""The share of its revenue that a chain is taken to cost later ones by filling a link."""


class Options(NamedTuple):
    candidates: Candidates
    starting: Vector
    """The score of a new instance, for each host."""
    best: Vector
    """The score of the best candidate, for each node of the network."""


class Scoring:
    def __init__(self, request: Request) -> None:
        spec = request.chain.spec
        ledger = request.ledger
        self._request = request
        self._network = ledger.network
        network = ledger.network
        workloads = (*spec.functions, spec.balancer, spec.merger)
        self._usual_bps = max(spec.bandwidth, *(f.bandwidth or 0 for f in spec.functions), 1)
        rates = [float(network.arc_prices.max(initial=0))] if network.priced else []
        for workload in filter(None, workloads if ledger.platform.rentals else ()):
            rates += [offer.price for offer in ledger.substrate.offers_of.get(workload.image, ())]
        licences = [workload.licence_cost for workload in workloads if workload]
        usual_price = max(max(rates, default=0) * self._usual_bps / MBPS, *licences)
        self.per_money = MONEY / usual_price if usual_price else 0.0
        self._capacity = np.maximum(ledger.capacity(CPU), 1)
        self._scarcity = CONGESTION / np.maximum(network.free[network.arc_channels], 1)
        self._with_replies = 1 + spec.return_bandwidth / max(spec.bandwidth, 1)
        demands = request.shaper.demands(serial(spec.functions))
        needs = [{**f.per_instance, CPU: cpu // f.min_instances} for f, cpu in demands]
        self._fragmentation = Fragmentation(ledger, needs)
        self._slot_costs: dict[object, Vector] = {}
        self._options: dict[object, Options] = {}
        delays = network.arc_delays
        self._floor = 1e-3 + DELAY * delays / max(float(delays.max(initial=0)), 1)

    def options(self, shape: Shape, node: Node) -> Options:
        """Remembered, since the shapes of one chain have most of their nodes in common."""
        neighbours = shape.stages if self._request.previous else ()
        key = (node.name, *node.resources.items(), node.inbound, node.load, neighbours)
        if key not in self._options:
            candidates = Candidates(self._request, shape, node)
            starting = self._of_starting(candidates)
            best = np.full(len(self._network.names), np.inf)
            best[: len(starting)] = starting
            for place, existing in candidates.existing.items():
                best[place] = min(best[place], *map(self.of_existing, existing))
            self._options[key] = Options(candidates, starting, best)
        return self._options[key]

    def lengths(self, bps: int, haste: float = 0) -> Vector:
        """The score of a flow on each arc.

        `haste` is the score for using up all the hops or all the delay that are allowed.
        """
        spec = self._request.chain.spec
        network = self._network
        lengths: Vector = self._floor + bps * (HOP / self._usual_bps + self._scarcity)
        if network.priced:
            lengths += network.arc_prices * (self.per_money * bps * self._with_replies / MBPS)
        if spec.revenue:
            lengths += self.per_money * self._crowding(bps * self._scarcity / CONGESTION)
        if haste and spec.max_hops is not None:
            lengths += haste / max(spec.max_hops, 1)
        if haste and spec.max_delay is not None:
            lengths += network.arc_delays * (haste / max(spec.max_delay, 1))
        return lengths

    def _crowding(self, shares_of_free: Vector) -> Vector:
        return CROWDING_OUT * self._request.chain.spec.revenue * shares_of_free**2

    def money(self, partial: PartialPlacement) -> float:
        """What the placement pays and the revenue that it may crowd out, free of rounding noise."""
        free = self._network.free[list(partial.traffic)].clip(min=1)
        crowding = self._crowding(np.array(list(partial.traffic.values())) / free).sum()
        return float(f"{partial.money + crowding * bool(self.per_money):.9g}")

    def _of_starting(self, candidates: Candidates) -> Vector:
        """The score of a new instance on each host. Infinite where it cannot start."""
        ledger = self._request.ledger
        cpu = candidates.node.resources.get(CPU, 0)
        if candidates.node.workload is None:
            return np.full(len(ledger.hosts), np.inf)
        left = (ledger.free(CPU) - cpu) / self._capacity
        scores = CPU_LEFT * left + WAKING * ledger.released
        scores += NEW_INSTANCE + CPU_TAKEN * cpu / self._capacity.max()
        scores += self._of_slots(candidates.node.resources)
        scores += self.per_money * candidates.start(0).price
        if self._request.previous:
            scores += DISRUPTION * candidates.disruption_elsewhere
            if candidates.home is not None:
                saved = candidates.disruption_elsewhere - candidates.disruption_at_home
                scores[candidates.home] -= DISRUPTION * saved
            displacing = ledger.free(CPU) - cpu < self._cpu_of_others(candidates.node)
            scores += DISPLACING * displacing
        return np.where(candidates.startable, scores, np.inf)

    def _of_slots(self, size: Resources) -> Vector:
        if (key := tuple(size.items())) not in self._slot_costs:
            self._slot_costs[key] = self._fragmentation.slot_costs(size).clip(max=MOST_FOR_SLOTS)
        return self._slot_costs[key]

    def _cpu_of_others(self, node: Node) -> Vector:
        """By host, what the chain's other instances need again out of the room that it frees."""
        request = self._request
        ledger = self._request.ledger
        needed = np.zeros(len(ledger.hosts))
        own = request.former_instance(node)
        if request.previous and request.in_place:
            for instance in request.previous.instances:
                if instance is not own and not instance.shared and instance.host in ledger.index:
                    needed[ledger.index[instance.host]] += instance.resources.get(CPU, 0)
        return needed

    def of_existing(self, candidate: Candidate) -> float:
        """The score of a candidate that needs no new instance."""
        score = DISRUPTION * candidate.disruption + self.per_money * candidate.price
        if candidate.kind == "join":
            score += CPU_TAKEN * candidate.takes.get(CPU, 0) / self._capacity.max()
        return float(score)
