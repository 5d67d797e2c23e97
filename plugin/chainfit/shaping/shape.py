"""A chain with its order, layers and instance counts decided: a graph that only lacks hosts."""

from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple

from chainfit.model.chain import Workload
from chainfit.model.placement import Role
from chainfit.model.quantity import NOTHING, Resources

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

    @property
    def is_tap(self) -> bool:
        return self.workload is not None and self.workload.is_tap


class Edge(NamedTuple):
    source: int
    target: int
    bps: int
    multicast: bool = False
    reply: int = 0
    """Bits a second from `target` back to `source`."""


class Shape(NamedTuple):
    stages: tuple[tuple[str, ...], ...]
    nodes: list[Node]
    """Every edge leads to a later node."""
    edges: list[Edge]
    """Ordered by target."""

    def counts(self) -> dict[str, int]:
        return dict(Counter(node.function for node in self.nodes if node.role == "function"))

    def edges_into(self) -> list[list[Edge]]:
        into: list[list[Edge]] = [[] for _ in self.nodes]
        for edge in self.edges:
            into[edge.target].append(edge)
        return into
