"""The fast way on racks: cut the chain into runs of neighbours, and give each run one host.

Traffic leaves a host only between runs, so each run is made as long as some host allows. Among the
hosts that allow it, the rack of the run before wins, then the tightest fit.
"""

from itertools import accumulate

import numpy as np

from chainfit.embedding.network import Mask, Vector
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.shape import Shape

COVERED = 1.0
LEFT_OVER = 0.5
SAME_RACK = 0.6
RACK_HOLDS_REST = 0.6
WAKING = 10.0


def lay_runs(request: Request, shape: Shape) -> list[int] | None:
    """A host for each node, or None. The caller checks the network."""
    ledger, nodes = request.ledger, shape.nodes
    needs = [ledger.with_slot(node.resources) for node in nodes]
    resources = {resource for need in needs for resource in need}
    totals = {r: np.array([0, *accumulate(n.get(r, 0) for n in needs)], float) for r in resources}
    free = {r: np.maximum(ledger.free(r), 0) for r in resources}
    allowed = _allowed(request, shape)
    connected = request.hosts & _ports_have_room(request, shape)
    cpu, free_cpu, rack_of = totals[CPU], free[CPU], ledger.rack_of
    scale = 1 / max(ledger.largest_cpu, 1)
    smallest = min(node.resources[CPU] for node in nodes if node.role == "function")
    hosts: list[int] = []
    while (start := len(hosts)) < len(nodes):
        ends = cpu.searchsorted(free_cpu + cpu[start], "right") - 1
        for resource, total in totals.items():
            if resource != CPU:
                np.minimum(
                    ends, total.searchsorted(free[resource] + total[start], "right") - 1, ends
                )
        for i in reversed(range(start, len(allowed))):
            ends = np.where(allowed[i], ends, np.minimum(ends, i))
        usable = connected if start else connected | (request.hosts & (ends == len(nodes)))
        covered = cpu[ends] - cpu[start]
        scores = ((COVERED + LEFT_OVER) * covered - LEFT_OVER * free_cpu) * scale
        scores += _rack_bonus(rack_of, free_cpu, smallest, cpu[-1] - cpu[start], hosts)[rack_of]
        scores[~usable | (ends == start)] = -np.inf
        if request.hosts is not ledger.open:
            scores -= WAKING * ledger.released
        host = int(scores.argmax())
        if scores[host] == -np.inf:
            return None
        end = int(ends[host])
        hosts += [host] * (end - start)
        for resource, total in totals.items():
            free[resource][host] -= total[end] - total[start]
    return hosts


def _allowed(request: Request, shape: Shape) -> list[Mask]:
    """For each node the hosts that may take it, or nothing where any may."""
    ledger, workloads = request.ledger, [n.workload for n in shape.nodes if n.workload]
    if ledger.uniform and not any(workload.host_selector for workload in workloads):
        return []
    return [
        request.hosts_for(workload) & ledger.within_largest(node.resources)
        for node, workload in zip(shape.nodes, workloads, strict=True)
    ]


def _ports_have_room(request: Request, shape: Shape) -> Mask:
    """Whether the chain's largest flow could both enter and leave each host."""
    ports = request.ledger.network.free[: 2 * len(request.hosts)]
    narrower: Vector = np.minimum(ports[::2], ports[1::2])
    return narrower >= max(node.inbound for node in shape.nodes)


def _rack_bonus(
    rack_of: np.ndarray, free_cpu: Vector, smallest: int, remaining: float, hosts: list[int]
) -> Vector:
    room = np.bincount(rack_of, free_cpu * (free_cpu >= smallest))
    bonus = RACK_HOLDS_REST * np.minimum(room / (1.3 * remaining + 1), 1)
    if hosts:
        bonus[rack_of[hosts[-1]]] += SAME_RACK
    return bonus
