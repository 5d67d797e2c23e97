"""Hosts for every node of a plain chain on racks."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.embedding.candidates import Candidate
from chainfit.embedding.partial_placement import Embedding
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.shape import Shape
from chainfit.shaping.traffic import Composition


class Assignment(NamedTuple):
    shape: Shape
    hosts: list[int]

    def traffic(self, request: Request) -> tuple[int, int]:
        """Between racks, and between hosts."""
        hosts, rack_of = self.hosts, request.ledger.rack_of
        leaving = [
            (hosts[a], hosts[b], bps) for a, b, bps, *_ in self.shape.edges if hosts[a] != hosts[b]
        ]
        return sum(bps for a, b, bps in leaving if rack_of[a] != rack_of[b]), sum(
            bps for *_, bps in leaving
        )

    def embedding(self, request: Request) -> Embedding:
        (_, nodes, edges), network = self.shape, request.ledger.network
        names = [network.names[host] for host in self.hosts]
        candidates = [
            Candidate(h, "start", node.resources) for h, node in zip(self.hosts, nodes, strict=True)
        ]
        paths = [network.tree_path(names[edge.source], names[edge.target]) for edge in edges]
        return Embedding(self.shape, candidates, paths)


def connected_hosts(request: Request, bps: float) -> Mask:
    """Those that such a flow could both enter and leave."""
    ports = request.ledger.network.free[: 2 * len(request.hosts)]
    connected: Mask = request.hosts & (np.minimum(ports[::2], ports[1::2]) >= bps)
    return connected


def with_balancers(
    request: Request, composition: Composition, chosen: Mapping[str, list[int]] | None
) -> Assignment | None:
    """From the hosts of each function. A balancer goes beside a neighbour, or else near one."""
    shape = chosen and request.shaper.shape(
        composition, {name: len(h) for name, h in chosen.items()}
    )
    if not (shape and chosen):
        return None
    ledger, nodes = request.ledger, shape.nodes
    hosts = [chosen[n.function][n.ordinal] if n.role == "function" else -1 for n in nodes]
    for i, node in enumerate(nodes) if -1 in hosts else ():
        if hosts[i] >= 0 or node.workload is None:
            continue
        fits = request.hosts_for(node.workload) & ledger.within_largest(node.resources)
        for resource, amount in ledger.with_slot(node.resources).items():
            free = ledger.free(resource).copy()
            for other, host in zip(nodes, hosts, strict=True):
                if host >= 0:
                    free[host] -= ledger.with_slot(other.resources).get(resource, 0)
            fits &= (free >= amount) | (amount == 0)
        neighbours = [*hosts[max(i - 1, 0) : i], *chosen[node.function]]
        hosts[i] = next((host for host in neighbours if fits[host]), -1)
        if hosts[i] < 0:
            near = ledger.rack_of == ledger.rack_of[neighbours[-1]]
            merit = fits * (1 + near + 2 * connected_hosts(request, node.inbound))
            # Among equals the fullest, which spoils no hole that a function could use.
            hosts[i] = int(np.where(merit == merit.max(), ledger.free(CPU), np.inf).argmin())
            if not fits[hosts[i]]:
                return None
    return Assignment(shape, hosts)
