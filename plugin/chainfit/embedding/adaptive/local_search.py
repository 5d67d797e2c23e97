"""Moves and swaps the instances of an assignment for as long as that lowers its cost.

The algorithm is first-improvement local search. It repairs what the other parts cannot see: bin
packing ignores traffic, and the segment search does not know how a split function is wired. A pass
tries a few hosts for each instance and every pair of instances, so its cost is quadratic in those.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, islice

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.embedding.adaptive.assignment import Assignment
from chainfit.model.quantity import CPU, LARGEST

BETWEEN_RACKS = 4
"""Traffic between racks counts this many times as much as traffic between the hosts of one."""
COST_IN_HOPS = 2.7
"""A unit of fragmentation counts as this many flows of the usual chain between two hosts.

Both weights trade traffic against acceptance, and were fitted on the datacenter benchmark.
"""
MAX_NODES = 40
MAX_PASSES = 4
HOSTS_TRIED = 4
"""For each instance, in each rack where it has a neighbour."""

_Change = tuple[int, int, int | None]
"""A node, its new host, and for a swap the node that leaves that host to take the first's place."""


def improved(assignment: Assignment | None, ports: bool = True) -> Assignment | None:
    """With `ports`, instances move only to hosts whose ports can carry the chain's traffic."""
    if assignment is None or len(assignment.places) > MAX_NODES:
        return assignment
    search = _LocalSearch(assignment, ports)
    for _ in range(MAX_PASSES):
        if not sum(map(search.try_change, search.changes())):
            break
    return assignment._replace(places=search.places)


class _LocalSearch:
    def __init__(self, assignment: Assignment, ports: bool) -> None:
        problem, shape, places, _ = assignment
        self._problem = problem
        self._assignment = assignment
        self._ledger = problem.request.ledger
        self._usable = problem.connected if ports else problem.request.hosts
        self._fragmentation = problem.fragmentation
        self._rack = problem.racks.of_place
        self._nodes = nodes = shape.nodes
        self.places = list(places)
        self._movable = [
            i for i, node in enumerate(nodes) if node.workload and not assignment.join_of(node)
        ]
        self._takes = [assignment.takes(node) for node in nodes]
        self._cpu = [takes.get(CPU, 0) for takes in self._takes]
        self._left: dict[int, float] = {}
        """The free CPU of each host that was looked at, with the chain in place."""
        for node, host, cpu in zip(nodes, places, self._cpu, strict=True):
            if node.workload:
                self._left[host] = self._left.get(host, float(self._ledger.free(CPU)[host])) - cpu
        self._neighbours: list[list[tuple[int, int]]] = [[] for _ in nodes]
        for edge in shape.edges:
            self._neighbours[edge.source].append((edge.target, edge.bps))
            self._neighbours[edge.target].append((edge.source, edge.bps))
        self._bps_per_cost = COST_IN_HOPS * problem.usual_traffic
        self._rack_members: dict[int, list[int]] = {}
        self._own_costs: dict[int, Vector | None] = {}
        self._slot_worth: dict[tuple[int, ...], float] = {}
        self._tried: set[_Change] = set()
        """The changes that have failed since the last one was made, and would fail again."""

    def changes(self) -> Iterator[_Change]:
        """Those for which there is CPU, each judged on the places that the earlier ones left."""
        places = self.places
        cpu = self._cpu
        left = self._left
        for node in self._movable:
            for host in self._targets(node):
                if host != places[node] and cpu[node] <= left[host]:
                    yield node, host, None
        for a, b in combinations(self._movable, 2):
            if places[a] != places[b] and -left[places[a]] <= cpu[a] - cpu[b] <= left[places[b]]:
                yield a, places[b], b

    def _targets(self, node: int) -> list[int]:
        """The neighbours' hosts, and some others in their racks."""
        near = [self.places[other] for other, _ in self._neighbours[node]]
        hosts = [place for place in near if place < len(self._usable)]
        for rack in {self._rack[place] for place in near} - {self._rack[self.places[node]]}:
            roomy = (host for host in self._hosts_in(rack) if self._cpu[node] <= self._left[host])
            hosts += islice(roomy, HOSTS_TRIED)
        self._look_at(hosts)
        return list(dict.fromkeys(hosts))

    def _look_at(self, hosts: list[int]) -> None:
        for host in hosts:
            if host not in self._left:
                self._left[host] = float(self._ledger.free(CPU)[host])

    def _hosts_in(self, rack: int) -> list[int]:
        """Those that could take some node, fullest first."""
        if rack not in self._rack_members:
            free = self._ledger.free(CPU)
            smallest = min(self._cpu[node] for node in self._movable)
            hosts = np.flatnonzero((self._ledger.rack_of == rack) & (free >= smallest))
            self._rack_members[rack] = hosts[np.argsort(free[hosts], kind="stable")].tolist()
            self._look_at(self._rack_members[rack])
        return self._rack_members[rack]

    def _own_cost(self, node: int, host: int) -> float:
        """What the node costs on the host, however full that is. Infinite where it may not run."""
        if node not in self._own_costs:
            workload = self._nodes[node].workload
            assert workload is not None
            self._own_costs[node] = self._problem.host_costs(workload, self._nodes[node].resources)
        costs = self._own_costs[node]
        return 0 if costs is None else float(costs[host])

    def _traffic_saved(self, node: int, host: int, swapped: int | None) -> int:
        """If `node` goes to `host`. The edge to `swapped` is left out: a swap keeps it."""
        places = self.places
        rack = self._rack
        source = places[node]
        saved = 0
        for other, bps in self._neighbours[node]:
            if other != swapped:
                if (there := places[other]) != source:
                    saved += bps if rack[there] == rack[source] else BETWEEN_RACKS * bps
                if there != host:
                    saved -= bps if rack[there] == rack[host] else BETWEEN_RACKS * bps
        return saved

    def try_change(self, change: _Change) -> bool:
        """Makes the change if it lowers the cost and keeps every rule."""
        if change in self._tried:
            return False
        self._tried.add(change)
        node, target, swapped = change
        left = self._left
        waste = self._fragmentation.of_cpu
        source = self.places[node]
        cpu = self._cpu[node]
        saved = self._traffic_saved(node, target, swapped)
        if swapped is not None:
            cpu -= self._cpu[swapped]
            saved += self._traffic_saved(swapped, source, node)
        gain = saved / self._bps_per_cost - 1e-9
        if cpu:
            gain += waste(left[source]) - waste(left[source] + cpu)
            gain += waste(left[target]) - waste(left[target] - cpu)
        # Where only CPU and traffic count, this settles most changes before any array is touched.
        if gain <= 0 and not self._fragmentation.counts_slots:
            return False
        moves = {node: target} if swapped is None else {node: target, swapped: source}
        after = [moves.get(i, place) for i, place in enumerate(self.places)]
        if not self._is_allowed(after, moves.values()):
            return False
        for moved, host in moves.items():
            gain += self._own_cost(moved, self.places[moved]) - self._own_cost(moved, host)
        for host in (source, target) if self._fragmentation.counts_slots else ():
            gain += self._worth_of_slots(after, host) - self._worth_of_slots(self.places, host)
        if gain <= 0:
            return False
        self.places[:] = after
        self._tried.clear()
        left[source] += cpu
        left[target] -= cpu
        return True

    def _is_allowed(self, places: list[int], receiving: Iterable[int]) -> bool:
        placed = list(zip(self._nodes, places, strict=True))
        for host in receiving:
            there = [node for node, place in placed if place == host]
            if not (self._usable[host] and self._assignment.has_room(there, host)):
                return False
        return self._problem.request.spread.holds(self._ledger, placed)

    def _worth_of_slots(self, places: list[int], host: int) -> float:
        there = [node for node, place in enumerate(places) if place == host]
        if (key := (host, *there)) not in self._slot_worth:
            left = [
                self._ledger.free(r)[host] - sum([self._takes[node].get(r, 0) for node in there])
                for r in self._fragmentation.resources
            ]
            free = np.array(left).clip(0, LARGEST)[:, None]
            self._slot_worth[key] = float(self._fragmentation.worth_of_slots(free)[0])
        return self._slot_worth[key]
