"""Moves and swaps instances of a layout for as long as that keeps more traffic local."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from chainfit.embedding.adaptive.layout import Layout
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU

BETWEEN_RACKS = 3
"""Traffic between racks counts so many times that between the hosts of one."""
MAX_NODES = 40
MAX_PASSES = 4


def tidied(request: Request, layout: Layout | None) -> Layout | None:
    if layout is None or len(layout.hosts) > MAX_NODES:
        return layout
    tidier = _Tidier(request, layout)
    for _ in range(MAX_PASSES):
        if not sum(map(tidier.try_change, tidier.changes())):
            break
    return Layout(layout.shape, tidier.hosts)


class _Tidier:
    def __init__(self, request: Request, layout: Layout) -> None:
        self._request, self._ledger = request, request.ledger
        self._nodes, self.hosts = layout.shape.nodes, list(layout.hosts)
        self._needs = [self._ledger.with_slot(node.resources) for node in self._nodes]
        self._rack = {host: int(self._ledger.rack_of[host]) for host in self.hosts}
        self._cpu = [need[CPU] for need in self._needs]
        self._left = {host: float(self._ledger.free(CPU)[host]) for host in self.hosts}
        for host, cpu in zip(self.hosts, self._cpu, strict=True):
            self._left[host] -= cpu
        self._members: dict[int, list[int]] = {}
        self._neighbours: list[list[tuple[int, int]]] = [[] for _ in self._nodes]
        for a, b, bps, _ in layout.shape.edges:
            self._neighbours[a].append((b, bps))
            self._neighbours[b].append((a, bps))

    def changes(self) -> Iterator[dict[int, int]]:
        """New hosts for one or two nodes."""
        hosts, rack, cpu, left = self.hosts, self._rack, self._cpu, self._left
        for node, neighbours in enumerate(self._neighbours):
            for other, _ in neighbours:
                if hosts[other] != hosts[node] and cpu[node] <= left[hosts[other]]:
                    yield {node: hosts[other]}
                if rack[hosts[other]] != rack[hosts[node]]:
                    mates = self._hosts_in(rack[hosts[other]])
                    yield from (
                        {node: h} for h in islice((h for h in mates if cpu[node] <= left[h]), 4)
                    )
        for a, b in combinations(range(len(hosts)), 2):
            if hosts[a] != hosts[b] and -left[hosts[a]] <= cpu[a] - cpu[b] <= left[hosts[b]]:
                yield {a: hosts[b], b: hosts[a]}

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

    def _traffic(self, change: dict[int, int]) -> int:
        hosts, rack, total = self.hosts, self._rack, 0
        for node in change:
            here = hosts[node]
            for other, bps in self._neighbours[node]:
                if hosts[other] != here:
                    total += bps if rack[hosts[other]] == rack[here] else BETWEEN_RACKS * bps
        return total

    def try_change(self, change: dict[int, int]) -> bool:
        before, former = self._traffic(change), {node: self.hosts[node] for node in change}
        for node, host in change.items():
            self.hosts[node] = host
        if self._traffic(change) < before and all(map(self._fits, change)):
            for node, host in change.items():
                self._left[former[node]] += self._cpu[node]
                self._left[host] -= self._cpu[node]
            return True
        for node, host in former.items():
            self.hosts[node] = host
        return False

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
