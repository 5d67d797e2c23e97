"""The fast search's answer: a place for every node of a chain on a network of racks."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from chainfit.embedding.adaptive.problem import CROSSING, Problem
from chainfit.embedding.candidates import Candidate
from chainfit.embedding.embedding import Embedding
from chainfit.model.quantity import CPU, Resources
from chainfit.rules import capacity, cells
from chainfit.shaping.shape import Node, Shape

UNPLACED = -1


class Assignment(NamedTuple):
    problem: Problem
    shape: Shape
    places: list[int]
    """For each node its host, or for an end point its host or switch."""
    joined: Mapping[str, Candidate]
    """By function, the running shared instance that serves it."""

    def traffic(self) -> tuple[int, int]:
        """Bits a second between racks, and between any two places."""
        places = self.places
        rack_of = self.problem.racks.of_place
        between_racks = between_places = 0
        for edge in self.shape.edges:
            source = places[edge.source]
            target = places[edge.target]
            if source != target:
                between_places += edge.bps + edge.reply
                between_racks += (edge.bps + edge.reply) * (rack_of[source] != rack_of[target])
        return between_racks, between_places

    def join_of(self, node: Node) -> Candidate | None:
        return self.joined.get(node.function) if node.role == "function" else None

    def takes(self, node: Node) -> Resources:
        """What the node needs free on its host."""
        if join := self.join_of(node):
            return join.takes
        return self.problem.request.ledger.with_slot(node.resources) if node.workload else {}

    def has_room(self, nodes: Sequence[Node], host: int) -> bool:
        """Whether the host has room for all these nodes together."""
        ledger = self.problem.request.ledger
        totals: dict[str, int] = {}
        for node in nodes:
            for resource, amount in self.takes(node).items():
                totals[resource] = totals.get(resource, 0) + amount
        if not capacity.has_free(ledger, host, totals):
            return False
        if not ledger.partitioned:
            return True
        growing = [self._candidate(node, host) for node in nodes if self.takes(node)]
        return cells.fit(
            ledger, host, (c.resources for c in growing), (c.replaces for c in growing)
        )

    def fits_cells(self) -> bool:
        """The searches count a host as a whole, which is not enough where it has NUMA cells."""
        if not self.problem.request.ledger.partitioned:
            return True
        by_host: dict[int, list[Node]] = {}
        for node, place in zip(self.shape.nodes, self.places, strict=True):
            if node.workload:
                by_host.setdefault(place, []).append(node)
        return all(self.has_room(nodes, host) for host, nodes in by_host.items())

    def _candidate(self, node: Node, place: int) -> Candidate:
        if node.workload is None:
            return Candidate(place, "end")
        return self.join_of(node) or Candidate(place, "start", node.resources)

    def embedding(self) -> Embedding:
        network = self.problem.request.ledger.network
        names = [network.names[place] for place in self.places]
        candidates = list(map(self._candidate, self.shape.nodes, self.places))
        paths = [network.tree_path(names[e.source], names[e.target]) for e in self.shape.edges]
        return Embedding(self.shape, candidates, paths)


def completed(
    problem: Problem, hosts: Mapping[str, list[int]], joined: Mapping[str, Candidate]
) -> Assignment | None:
    """From the hosts of each function's instances. Adds balancers, mergers and end points."""
    counts = {name: len(own) for name, own in hosts.items()}
    shape = problem.request.shaper.shape(problem.composition, counts)
    if shape is None:
        return None
    nodes = shape.nodes
    in_turn = {name: iter(own) for name, own in hosts.items()}
    places = [next(in_turn[n.function]) if n.role == "function" else UNPLACED for n in nodes]
    assignment = Assignment(problem, shape, places, joined)
    unplaced = [i for i, place in enumerate(places) if place == UNPLACED]
    for i in unplaced:
        if nodes[i].workload:
            places[i] = _host_for_helper(assignment, i)
            if places[i] == UNPLACED:
                return None
    for i in unplaced:
        if not nodes[i].workload:
            places[i] = _place_for_end_point(assignment, i)
    return None if UNPLACED in places else assignment


def _neighbours(assignment: Assignment, node: int) -> list[int]:
    """The places of the node's senders and then of its receivers, where those are decided."""
    edges = assignment.shape.edges
    senders = [edge.source for edge in edges if edge.target == node]
    receivers = [edge.target for edge in edges if edge.source == node]
    places = [assignment.places[other] for other in (*reversed(senders), *receivers)]
    return [place for place in places if place != UNPLACED]


def _host_for_helper(assignment: Assignment, index: int) -> int:
    """For a balancer or merger: a neighbour's host, or else one near a neighbour."""
    problem, shape, places, _ = assignment
    ledger = problem.request.ledger
    node = shape.nodes[index]
    assert node.workload is not None
    placed = [
        (other, host)
        for other, host in zip(shape.nodes, places, strict=True)
        if other.workload and host != UNPLACED
    ]
    request = problem.request
    fits = capacity.hosts_with_room(ledger, node.resources, request.hosts_for(node.workload))
    if request.spread.applies:
        fits &= request.spread.open_hosts(ledger, node, placed)
    for host in {host for _, host in placed if fits[host]}:
        fits[host] = assignment.has_room([node, *(other for other, h in placed if h == host)], host)
    if not fits.any():
        return UNPLACED
    if (costs := problem.host_costs(node.workload, node.resources)) is not None:
        fits &= costs < costs[fits].min() + CROSSING
    neighbours = _neighbours(assignment, index)
    for host in neighbours:
        if fits[host]:
            return host
    near = ledger.rack_of == ledger.rack_of[neighbours[-1]]
    merit = fits * (1 + near + 2 * problem.hosts_with_ports_for(node.inbound))
    # Among equals the fullest host, which spoils no room that a function could use.
    return int(np.where(merit == merit.max(), ledger.free(CPU), np.inf).argmin())


def _place_for_end_point(assignment: Assignment, index: int) -> int:
    """Of the places that the chain allows, the nearest to the instances next to the end point."""
    problem = assignment.problem
    allowed = problem.request.ledger.network.places(assignment.shape.nodes[index].places)
    neighbours = _neighbours(assignment, index)
    distance = problem.racks.distance
    return min(
        allowed, key=lambda place: sum(distance(place, n) for n in neighbours), default=UNPLACED
    )
