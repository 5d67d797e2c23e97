"""One chain in one order, as the parts of the fast search see it.

All costs are in crossings: one is the traffic of the usual chain going from one rack to another.
"""

from functools import cached_property
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from chainfit.cluster.network import Mask, Vector
from chainfit.embedding.adaptive.racks import racks_of
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.fragmentation import Fragmentation
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, Workload
from chainfit.model.quantity import CPU, Resources
from chainfit.rules import capacity
from chainfit.shaping.traffic import Composition, function_cpu, traffic_through

CROSSING = 1.0
"""The unit of cost: traffic that changes rack, on top of `CUT`."""
CUT = 0.13
"""Traffic from one host to another, against fragmentation. Fitted on the datacenter benchmark."""
LIGHTEST = 0.35
HEAVIEST = 2
"""Bounds on a flow's weight against the usual one. Heavy flows get locality, light fragments."""
OVERRIDING = 100.0
"""A weight of flows that puts traffic before fragmentation, but not before licences."""
WAKING = 1e6
"""The cost of using a released host, which outweighs any traffic and fragmentation."""
HEADROOM = 0.25
"""The share of a rack that stays free while other racks have room. An upgrade starts the new copy
first, and without room in the rack that copy takes its traffic to another one for good."""

Goal = Literal["balance", "traffic", "hops"]
"""What is minimised: traffic and fragmentation together, or one thing before all fragmentation."""


class Stage(NamedTuple):
    function: Function
    cpu: int
    """Of all its instances together."""
    inbound: float
    counts: range
    """From the fewest instances for which there is a size, to the most that are allowed."""
    size: Resources
    """Of one instance at the lowest count."""


class Problem:
    def __init__(
        self, request: Request, composition: Composition, stages: list[Stage], goal: Goal
    ) -> None:
        self.request = request
        self.composition = composition
        self.stages = stages
        self.racks = racks_of(request.ledger)
        self.may_split = any(len(stage.counts) > 1 for stage in stages)
        self.peak = max(stage.inbound for stage in stages)
        """The most traffic that enters any function."""
        self.usual_traffic = request.ledger.usual_bandwidth or self.peak or 1
        self._goal = goal
        self.cut = CROSSING if goal == "hops" else CUT
        """A change of host is two hops, and a change of rack two more."""
        self.fragmentation = Fragmentation(request.ledger, [stage.size for stage in stages])
        self.connected = self._connected()
        """The hosts that the traffic of any one instance could both enter and leave."""
        self._released = request.hosts & request.ledger.released
        self._may_wake = np.count_nonzero(self._released) > 0

    @classmethod
    def of(
        cls, request: Request, composition: Composition, goal: Goal = "balance", lanes: int = 1
    ) -> "Problem | None":
        """None if some function is too large for every size, however far it is split.

        Each function gets at least `lanes` instances, or as many as it may have.
        """
        spec = request.chain.spec
        inbound = traffic_through(spec, composition).inbound
        stages = []
        for function in chain.from_iterable(composition):
            bps = inbound[function.name]
            cpu = function_cpu(spec, function, bps)
            most = function.most_instances
            allowed = range(max(function.min_instances, min(lanes, most)), most + 1)
            for count in allowed:
                if size := request.shaper.size(function, cpu, count):
                    stages.append(Stage(function, cpu, bps, range(count, allowed.stop), size))
                    break
            else:
                return None
        return cls(request, composition, stages, goal)

    def _connected(self) -> Mask:
        replies = self.request.chain.spec.return_bandwidth
        flows = [max(stage.inbound, replies) / stage.counts[0] for stage in self.stages]
        return self.hosts_with_ports_for(max(flows))

    def hosts_with_ports_for(self, bps: float) -> Mask:
        request = self.request
        ample = request.ledger.network.free[: 2 * len(request.hosts)] >= bps
        connected: Mask = request.hosts & ample[::2] & ample[1::2]
        return connected

    def host_costs(self, workload: Workload, size: Resources) -> Vector | None:
        """What an instance costs on each host however full it is, or None if all are alike.

        The cost is infinite on a host that may not run it.
        """
        request = self.request
        eligible = request.hosts_for(workload)
        if request.ledger.partitioned:
            eligible = capacity.hosts_with_room(request.ledger, size, eligible)
        else:
            eligible = capacity.allowing_size(request.ledger, size, eligible)
        if eligible is request.hosts and not (self._may_wake or self.fragmentation.counts_slots):
            return None
        costs = self.fragmentation.lasting_costs(size) + WAKING * self._released
        return np.where(eligible, costs, np.inf)

    def weight(self, bps: float) -> float:
        """What a flow of this size counts as, against the usual chain's."""
        if self._goal != "balance":
            return OVERRIDING
        return min(max(bps / self.usual_traffic, LIGHTEST), HEAVIEST)

    def instance_costs(self, stage: Stage, count: int, size: Resources) -> Vector | None:
        """`host_costs` of one of `count` instances, with its traffic to and from end points."""
        costs = self.host_costs(stage.function, size)
        if (ends := self._end_costs.get(stage.function.name)) is None:
            return costs
        return ends / count + (0 if costs is None else costs)

    @cached_property
    def _end_costs(self) -> dict[str, Vector]:
        """For the functions next to an end point, the cost of that traffic on each host."""
        spec = self.request.chain.spec
        if not (spec.ingress or spec.egress):
            return {}
        in_line = [stage for stage in self.stages if not stage.function.is_tap] or self.stages
        first = in_line[0]
        last = in_line[-1]
        leaving = self.weight(last.inbound * last.function.traffic_ratio)
        flows = [(first, spec.ingress, self.weight(first.inbound))] if spec.ingress else []
        for egress, share in zip(spec.egress, spec.egress_shares(), strict=True):
            flows.append((last, egress, share * leaving))
        by_distance = np.array([0, self.cut, self.cut + CROSSING])
        costs: dict[str, Vector] = {}
        for stage, point, weight in flows:
            distances = self.racks.distances(self.request.ledger.network.places(point.at))
            name = stage.function.name
            costs[name] = weight * by_distance[distances] + costs.get(name, 0)
        return costs

    @cached_property
    def missing_headroom(self) -> Vector | None:
        """For each rack, the share of its `HEADROOM` that it would lack with the chain in it.

        Only room for the chain's largest instance counts. None where instances change in place.
        """
        ledger = self.request.ledger
        if ledger.platform.changes == "in-place":
            return None
        sizes = [stage.size[CPU] for stage in self.stages for _ in range(stage.counts[0])]
        largest = max(*sizes, 1)

        def by_rack(cpu: Vector) -> Vector:
            sums = np.bincount(ledger.rack_of, cpu * self.connected, ledger.rack_count)
            return sums.astype(float)

        left = by_rack(ledger.free(CPU).clip(min=0) // largest * largest) - sum(sizes)
        wanted = np.maximum(HEADROOM * by_rack(ledger.capacity(CPU)), largest)
        missing: Vector = 1 - (left / wanted).clip(0, 1)
        return missing

    @cached_property
    def joinable(self) -> dict[str, dict[int, Candidate]]:
        """By function and host, the running shared instance that would grow least if joined."""
        request = self.request
        if not (request.ledger.pools and any(stage.function.shared for stage in self.stages)):
            return {}
        counts = {stage.function.name: stage.counts[0] for stage in self.stages}
        shape = request.shaper.shape(self.composition, counts)
        found: dict[str, dict[int, Candidate]] = {}
        for node in shape.nodes if shape else ():
            if shape and node.load is not None:
                found[node.function] = {
                    host: min(joins, key=lambda candidate: candidate.takes.get(CPU, 0))
                    for host, existing in Candidates(request, shape, node).existing.items()
                    if (joins := [candidate for candidate in existing if candidate.kind == "join"])
                }
        return found
