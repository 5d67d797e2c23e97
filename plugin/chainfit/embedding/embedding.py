"""A policy's answer, and the Placement that it stands for."""

from collections.abc import Sequence
from typing import NamedTuple

from chainfit.cluster.network import Path
from chainfit.embedding.candidates import Candidate
from chainfit.embedding.request import Request
from chainfit.model import names
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Proof
from chainfit.rules import limits
from chainfit.shaping.shape import Node, Shape


class Embedding(NamedTuple):
    """A candidate for each node of a shape, and a path for each of its edges."""

    shape: Shape
    candidates: Sequence[Candidate]
    paths: Sequence[Path]
    proof: Proof | None = None

    def links(self) -> tuple[Link, ...]:
        return self._links([node.name for node in self.shape.nodes])

    def _links(self, named: Sequence[str]) -> tuple[Link, ...]:
        routed = zip(self.shape.edges, self.paths, strict=True)
        return tuple(
            [
                Link(named[source], named[target], bps, path, multicast, reply)
                for (source, target, bps, multicast, reply), path in routed
            ]
        )

    def keeps_limits(self, request: Request) -> bool:
        """Whether its paths keep within `maxHops` and `maxDelay`."""
        spec = request.chain.spec
        if not limits.is_limited(spec):
            return True
        workloads = {node.name: node.workload for node in self.shape.nodes if node.workload}
        used = limits.longest_branch(request.ledger.network, workloads, self.links())
        return limits.are_kept(spec, *used)

    def placement(self, request: Request) -> Placement:
        ledger = request.ledger
        named = []
        instances = []
        recreated = []
        for node, candidate in zip(self.shape.nodes, self.candidates, strict=True):
            rented = candidate.kind == "rent"
            load = None if rented else node.load
            name = node.name if load is None else candidate.pool or _new_pool_name(request, node)
            named.append(name)
            if node.role != "end":
                host = ledger.network.names[candidate.place]
                size = candidate.resources
                old = request.former_instance(node) if candidate.kind == "keep" else None
                overhead = old.overhead if old else request.overhead_of(node)
                instances.append(
                    Instance(
                        name,
                        node.function,
                        node.role,
                        host,
                        size,
                        node.ordinal,
                        load,
                        rented,
                        overhead=overhead,
                    )
                )
            if candidate.kind == "recreate":
                recreated.append(name)
        return Placement(
            request.chain,
            self.shape.stages,
            tuple(instances),
            self._links(named),
            ledger.platform.name,
            recreated=frozenset(recreated),
        )


def _new_pool_name(request: Request, node: Node) -> str:
    assert node.workload is not None
    namespace = request.chain.key.namespace
    serial = 0
    while True:
        name = names.shared_name(node.function, node.workload.image, serial)
        if (namespace, name) not in request.ledger.pools:
            return name
        serial += 1
