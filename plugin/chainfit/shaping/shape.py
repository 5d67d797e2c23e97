"""A chain with its order, layers and instance counts decided: a graph that only lacks hosts."""

import math
from collections.abc import Collection, Mapping
from typing import Literal, NamedTuple

from chainfit.model import names
from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import Role
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, HOST_PORT, NOTHING, Resources
from chainfit.shaping.layers import stage_names
from chainfit.shaping.traffic import (
    Composition,
    forwarding_cpu,
    function_cpu,
    merged_traffic,
    traffic_through,
    whole,
)

Counts = Mapping[str, int]
"""Instances of each function. One that is left out has its `minInstances`."""


class Node(NamedTuple):
    """An instance, or with no workload an end point that must be at one of `places`."""

    name: str
    role: Role | Literal["end"]
    function: str = ""
    workload: Workload | None = None
    resources: Resources = NOTHING
    inbound: int = 0
    ordinal: int = 0
    load: int | None = None
    """Set where it may be shared: its CPU before rounding."""
    places: tuple[str, ...] = ()


class Edge(NamedTuple):
    source: int
    target: int
    bps: int
    multicast: bool = False


class Shape(NamedTuple):
    stages: tuple[tuple[str, ...], ...]
    nodes: list[Node]
    """Every edge leads to a later node."""
    edges: list[Edge]
    """Ordered by target."""

    def counts(self) -> dict[str, int]:
        return {node.function: node.ordinal + 1 for node in self.nodes if node.role == "function"}

    def edges_into(self) -> list[list[Edge]]:
        into: list[list[Edge]] = [[] for _ in self.nodes]
        for edge in self.edges:
            into[edge.target].append(edge)
        return into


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
    ) -> None:
        self.chain, self._platform = chain, platform
        self._step = math.lcm(cpu_step, platform.cpu_step)
        self._known, self._multicast = known_resources, multicast and platform.rentals
        self.balancer = chain.spec.balancer if platform.lanes else None

    def size(self, workload: Workload, cpu: int, count: int = 1) -> Resources | None:
        """What each of `count` instances takes, or None if the platform has none so large."""
        step = self._step
        asked = {CPU: -(-cpu // (count * step)) * step, **workload.per_instance}
        taken = self._platform.size(self.chain, workload, asked)
        if taken is asked or taken is None:
            return taken
        # An inventory that does not count memory must not fail on a flavor's default memory.
        return {
            resource: amount
            for resource, amount in taken.items()
            if resource in asked or resource in self._known or resource.startswith(HOST_PORT)
        }

    def demands(self, composition: Composition) -> list[tuple[Function, int]]:
        """Each function in order, with its total CPU."""
        spec = self.chain.spec
        inbound = traffic_through(spec, composition).inbound
        return [(f, function_cpu(spec, f, inbound[f.name])) for stage in composition for f in stage]

    def shape(self, composition: Composition, counts: Counts) -> Shape | None:
        shape = Shape(stage_names(composition), [], [])
        try:
            self._build(shape, composition, counts)
        except _TooLarge:
            return None
        return shape

    def _build(self, shape: Shape, composition: Composition, counts: Counts) -> None:
        spec, (_, nodes, edges) = self.chain.spec, shape
        traffic = traffic_through(spec, composition)
        if spec.ingress:
            nodes.append(Node(names.INGRESS, "end", places=spec.ingress.at))
        senders = range(len(nodes))
        for stage in composition:
            copied = self._multicast and len(stage) > 1
            branches = [
                self._add_function(
                    shape, f, counts.get(f.name, f.min_instances), senders, traffic.inbound, copied
                )
                for f in stage
            ]
            senders = branches[0]
            if len(stage) > 1:
                assert spec.merger is not None
                merged = merged_traffic(stage, traffic)
                senders = self._add_helper(shape, spec.merger, "merger", stage[0].name, merged)
                for function, branch in zip(stage, branches, strict=True):
                    leaving = traffic.inbound[function.name] * function.traffic_ratio
                    edges += _mesh(branch, senders, leaving)
        for i, share in enumerate(spec.egress_shares() if spec.egress else ()):
            name = names.egress_name(i, len(spec.egress))
            nodes.append(Node(name, "end", places=spec.egress[i].at))
            edges += _mesh(senders, range(len(nodes) - 1, len(nodes)), traffic.leaving * share)

    def _add_function(
        self,
        shape: Shape,
        function: Function,
        count: int,
        senders: range,
        inbound: Mapping[str, float],
        copied: bool,
    ) -> range:
        _, nodes, edges = shape
        name, bps = function.name, inbound[function.name]
        lanes = self.balancer is not None and count > 1 and count == len(senders)
        if self.balancer is not None and count > 1 and not lanes:
            balancer = self._add_helper(shape, self.balancer, "balancer", name, bps)
            edges += _mesh(senders, balancer, bps, copied)
            senders, copied = balancer, False
        cpu = function_cpu(self.chain.spec, function, bps)
        resources = self.size(function, cpu, count)
        if resources is None:
            raise _TooLarge
        chain, each = self.chain.metadata.name, whole(bps / count)
        load = cpu if function.shared and count == 1 else None
        own = range(len(nodes), len(nodes) + count)
        for i in range(count):
            instance = names.instance_name(chain, name, "function", i)
            nodes.append(Node(instance, "function", name, function, resources, each, i, load))
        if lanes:
            edges += [Edge(a, b, each, copied) for a, b in zip(senders, own, strict=True)]
        else:
            edges += _mesh(senders, own, bps, copied and count == 1)
        return own

    def _add_helper(
        self, shape: Shape, helper: Workload, role: Role, function: str, bps: float
    ) -> range:
        resources = self.size(helper, forwarding_cpu(self.chain.spec, helper, bps))
        if resources is None:
            raise _TooLarge
        name = names.instance_name(self.chain.metadata.name, function, role, 0)
        shape.nodes.append(Node(name, role, function, helper, resources, whole(bps)))
        return range(len(shape.nodes) - 1, len(shape.nodes))


def _mesh(senders: range, receivers: range, bps: float, multicast: bool = False) -> list[Edge]:
    each = whole(bps / (len(senders) * len(receivers) or 1))
    return [Edge(a, b, each, multicast) for b in receivers for a in senders]
