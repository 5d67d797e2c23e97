"""Moves and swaps instances of a assignment for as long as that saves traffic or waste."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from chainfit.embedding.adaptive.assignment import Assignment
from chainfit.embedding.adaptive.waste import Waste
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU

BETWEEN_RACKS = 4
"""Traffic between racks counts so many times that between the hosts of one."""
WASTE_IN_HOPS = 2.7
"""A unit of waste counts so many times the traffic of the usual chain between two hosts."""
MAX_NODES = 40
MAX_PASSES = 4

Change = tuple[int, int, int]
"""A node, its new host, and the node that leaves that host for the first one's, or NONE."""
NONE = -1


def improved(request: Request, assignment: Assignment | None) -> Assignment | None:
    if assignment is None or len(assignment.hosts) > MAX_NODES:
        return assignment
    search = _LocalSearch(request, assignment)
    for _ in range(MAX_PASSES):
        if not sum(map(search.try_change, search.changes())):
            break
    return Assignment(assignment.shape, search.hosts)


class _LocalSearch:
    def __init__(self, request: Request, assignment: Assignment) -> None:
        self._request, self._ledger = request, request.ledger
        self._nodes, self.hosts = assignment.shape.nodes, list(assignment.hosts)
        self._needs = [self._ledger.with_slot(node.resources) for node in self._nodes]
        self._rack = {host: int(self._ledger.rack_of[host]) for host in self.hosts}
        self._cpu = [need[CPU] for need in self._needs]
        self._left = {host: float(self._ledger.free(CPU)[host]) for host in self.hosts}
        for host, cpu in zip(self.hosts, self._cpu, strict=True):
            self._left[host] -= cpu
        self._waste = Waste(self._ledger, self._needs)
        self._per_waste = WASTE_IN_HOPS * self._ledger.usual_bandwidth
        self._members: dict[int, list[int]] = {}
        self._neighbours: list[list[tuple[int, int]]] = [[] for _ in self._nodes]
        for a, b, bps, *_ in assignment.shape.edges:
            self._neighbours[a].append((b, bps))
            self._neighbours[b].append((a, bps))

    def changes(self) -> Iterator[Change]:
        """Those for which there is CPU, each judged after the earlier ones were made."""
        hosts, rack, cpu, left = self.hosts, self._rack, self._cpu, self._left
        for node, neighbours in enumerate(self._neighbours):
            near = dict.fromkeys([hosts[other] for other, _ in neighbours])
            for other_rack in {rack[host] for host in near} - {rack[hosts[node]]}:
                roomy = (host for host in self._hosts_in(other_rack) if cpu[node] <= left[host])
                near |= dict.fromkeys(islice(roomy, 4))
            for host in near:
                if host != hosts[node] and cpu[node] <= left[host]:
                    yield node, host, NONE
        for a, b in combinations(range(len(hosts)), 2):
            if hosts[a] != hosts[b] and -left[hosts[a]] <= cpu[a] - cpu[b] <= left[hosts[b]]:
                yield a, hosts[b], b

    def _hosts_in(self, rack: int) -> list[int]:
        """Those that could take some node, fullest first."""
        if rack not in self._members:
            free = self._ledger.free(CPU)
            hosts = np.flatnonzero((self._ledger.rack_of == rack) & (free >= min(self._cpu)))
            self._members[rack] = hosts[np.argsort(free[hosts], kind="stable")].tolist()
            for host in self._members[rack]:
                self._rack[host] = rack
                self._left.setdefault(host, float(free[host]))
        return self._members[rack]

    def _traffic_of(self, node: int, host: int, swapped: int) -> int:
        """If it were on this host, less that with `swapped`, which a swap does not change."""
        hosts, rack, own, total = self.hosts, self._rack, self._rack[host], 0
        for other, bps in self._neighbours[node]:
            if (there := hosts[other]) != host and other != swapped:
                total += bps if rack[there] == own else BETWEEN_RACKS * bps
        return total

    def try_change(self, change: Change) -> bool:
        node, target, swapped = change
        hosts, left, waste = self.hosts, self._left, self._waste.of_cpu
        source, cpu = hosts[node], self._cpu[node]
        saved = self._traffic_of(node, source, swapped) - self._traffic_of(node, target, swapped)
        if swapped != NONE:
            cpu -= self._cpu[swapped]
            saved += self._traffic_of(swapped, target, node) - self._traffic_of(
                swapped, source, node
            )
        wasted = waste(left[source] + cpu) + waste(left[target] - cpu)
        wasted -= waste(left[source]) + waste(left[target])
        if saved <= self._per_waste * wasted + 1e-6:
            return False
        moved = {node: target} if swapped == NONE else {node: target, swapped: source}
        former = list(hosts)
        for each, host in moved.items():
            hosts[each] = host
        if not all(map(self._fits, moved)):
            hosts[:] = former
            return False
        left[source] += cpu
        left[target] -= cpu
        return True

    def _fits(self, node: int) -> bool:
        host, ledger, workload = self.hosts[node], self._ledger, self._nodes[node].workload
        there = [need for need, place in zip(self._needs, self.hosts, strict=True) if place == host]
        for resource, amount in self._needs[node].items():
            if (
                amount
                and sum(need.get(resource, 0) for need in there) > ledger.free(resource)[host]
            ):
                return False
        assert workload is not None
        return bool(
            self._request.hosts_for(workload)[host]
            and ledger.within_largest(self._needs[node])[host]
        )
