"""Sizes the instances of a chain, and joins them into a Shape as the platform would steer it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from chainfit.model import names
from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import Role
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, HOST_PORT, NOTHING, NUMA, Resources
from chainfit.shaping.layers import stage_names
from chainfit.shaping.shape import Counts, Edge, Node, Shape
from chainfit.shaping.traffic import (
    Composition,
    Stage,
    Traffic,
    forwarding_cpu,
    function_cpu,
    merged_traffic,
    traffic_through,
    whole,
)


class _Flow(NamedTuple):
    """The traffic from one group of instances to the next, before it is divided among them."""

    bps: float
    reply: float
    multicast: bool = False


class _TooLarge(Exception):
    """The platform has no instance of this size."""


class Shaper:
    """Builds the shapes of one chain as one platform would run them."""

    def __init__(
        self,
        chain: ServiceChain,
        platform: Platform,
        cpu_step: int,
        known_resources: Collection[str],
        multicast: bool,
        spare: Mapping[str, int] = NOTHING,
        running: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        """`spare` is, by function, how many instances `survives` allows to fail together.

        It is one unless stated. `running` has the ordinals of each function's running instances.
        If the function gets fewer, those at the end of its list are dropped.
        """
        self.chain = chain
        self.balancer = chain.spec.balancer if platform.lanes else None
        self._platform = platform
        self._step = math.lcm(cpu_step, platform.cpu_step)
        self._known = known_resources
        self._multicast = multicast and platform.rentals
        self._spare = spare
        self._running = running or {}
        self._survives = chain.spec.survives != "none"

    def size(self, workload: Workload, cpu: int, count: int = 1) -> Resources | None:
        """What each of `count` instances takes, or None if there is no size so large."""
        sizes: tuple[int, ...] = ()
        if isinstance(workload, Function):
            sizes = workload.cpu_sizes
            if self._survives:
                count -= self._spare.get(workload.name, 1)
        if count < 1:
            return None
        each = -(-cpu // count)
        if workload.per_instance:
            each += workload.own_cpu
        each = -(-each // self._step) * self._step
        if sizes:
            each = min((s for s in sizes if s >= each and not s % self._step), default=-1)
            if each < 0:
                return None
        asked = {CPU: each, **workload.per_instance}
        asked[CPU] = each
        taken = self._platform.size(self.chain, workload, asked)
        if taken is asked or taken is None:
            return taken
        # An inventory that does not count memory must not fail on a flavor's default memory.
        return {
            resource: amount
            for resource, amount in taken.items()
            if resource in asked
            or resource in self._known
            or resource.startswith((HOST_PORT, NUMA))
        }

    def ordinals(self, function: str, count: int) -> Sequence[int]:
        """Those of `count` instances, rising. New instances fill the gaps among running ones."""
        if not (running := self._running.get(function)):
            return range(count)
        unused = (ordinal for ordinal in range(count) if ordinal not in running)
        return sorted([*running, *unused][:count])

    def demands(self, composition: Composition) -> list[tuple[Function, int]]:
        """Each function in order, with its total CPU."""
        spec = self.chain.spec
        inbound = traffic_through(spec, composition).inbound
        return [(f, function_cpu(spec, f, inbound[f.name])) for stage in composition for f in stage]

    def shape(self, composition: Composition, counts: Counts) -> Shape | None:
        """None if some instance would be larger than any size that it may have."""
        spec = self.chain.spec
        shape = Shape(stage_names(composition), [], [])
        traffic = traffic_through(spec, composition)
        if spec.ingress:
            shape.nodes.append(Node(names.INGRESS, "end", places=spec.ingress.at))
        senders = range(len(shape.nodes))
        try:
            for stage in composition:
                senders = self._add_stage(shape, stage, counts, senders, traffic)
        except _TooLarge:
            return None
        for i, share in enumerate(spec.egress_shares() if spec.egress else ()):
            egress = range(len(shape.nodes), len(shape.nodes) + 1)
            name = names.egress_name(i, len(spec.egress))
            shape.nodes.append(Node(name, "end", places=spec.egress[i].at))
            flow = _Flow(traffic.leaving * share, spec.return_bandwidth * share)
            shape.edges.extend(_mesh(senders, egress, flow))
        return shape

    def _add_stage(
        self, shape: Shape, stage: Stage, counts: Counts, senders: range, traffic: Traffic
    ) -> range:
        """Returns the nodes from which traffic goes on to the next stage."""
        spec = self.chain.spec
        copied = self._multicast and len(stage) > 1
        branches = []
        for function in stage:
            count = counts.get(function.name, function.min_instances)
            flow = _Flow(traffic.inbound[function.name], spec.return_bandwidth, copied)
            branches.append(self._add_function(shape, function, count, senders, flow))
        if len(stage) == 1:
            return senders if stage[0].is_tap else branches[0]
        assert spec.merger is not None
        merged = merged_traffic(stage, traffic)
        mergers = self._add_helpers(shape, spec.merger, "merger", stage[0].name, merged)
        edges = []
        for function, branch in zip(stage, branches, strict=True):
            leaving = traffic.inbound[function.name] * function.traffic_ratio
            edges += _mesh(branch, mergers, _Flow(leaving, spec.return_bandwidth))
        shape.edges.extend(sorted(edges, key=lambda edge: edge.target))
        return mergers

    def _add_function(
        self, shape: Shape, function: Function, count: int, senders: range, flow: _Flow
    ) -> range:
        _, nodes, edges = shape
        name = function.name
        cpu = function_cpu(self.chain.spec, function, flow.bps)
        resources = self.size(function, cpu, count)
        if resources is None:
            raise _TooLarge
        each = whole(flow.bps / count)
        if function.is_tap:  # it receives both directions, and answers nothing
            flow = _Flow(flow.bps + flow.reply, 0)
        balanced = self.balancer is not None and count > 1
        # A lane dies with either of its ends, so one lost host could cut them all.
        lanes = balanced and count == len(senders) and not self._survives
        if self.balancer is not None and balanced and not lanes:
            balancers = self._add_helpers(shape, self.balancer, "balancer", name, flow.bps)
            edges += _mesh(senders, balancers, flow)
            senders = balancers
            flow = _Flow(flow.bps, flow.reply)
        load = cpu if function.shared and count == 1 else None
        own = range(len(nodes), len(nodes) + count)
        for i in self.ordinals(name, count):
            instance = names.instance_name(self.chain.metadata.name, name, "function", i)
            nodes.append(Node(instance, "function", name, function, resources, each, i, load))
        if lanes:
            lane = (whole(flow.bps / count), flow.multicast, whole(flow.reply / count))
            edges += [Edge(a, b, *lane) for a, b in zip(senders, own, strict=True)]
        else:
            edges += _mesh(senders, own, flow)
        return own

    def _add_helpers(
        self, shape: Shape, helper: Workload, role: Role, function: str, bps: float
    ) -> range:
        """One balancer or merger, or two that can each take all traffic if the chain `survives`."""
        resources = self.size(helper, forwarding_cpu(self.chain.spec, helper, bps))
        if resources is None:
            raise _TooLarge
        count = 2 if self._survives else 1
        for i in range(count):
            name = names.instance_name(self.chain.metadata.name, function, role, i)
            shape.nodes.append(Node(name, role, function, helper, resources, whole(bps / count), i))
        return range(len(shape.nodes) - count, len(shape.nodes))


def _mesh(senders: range, receivers: range, flow: _Flow) -> list[Edge]:
    """Every sender feeds every receiver equally. Several receivers get shares, never copies."""
    pairs = len(senders) * len(receivers) or 1
    bps = whole(flow.bps / pairs)
    reply = whole(flow.reply / pairs) if flow.reply else 0
    multicast = flow.multicast and len(receivers) == 1
    return [Edge(a, b, bps, multicast, reply) for b in receivers for a in senders]
