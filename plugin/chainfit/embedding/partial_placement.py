"""A shape that is placed node by node, with every rule checked on the way."""

from collections.abc import Sequence
from typing import NamedTuple

from chainfit.cluster.network import Path
from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidate
from chainfit.embedding.request import Request
from chainfit.model import names
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Proof
from chainfit.model.quantity import MBPS
from chainfit.shaping.shape import Edge, Shape


class Embedding(NamedTuple):
    """A policy's answer: a candidate for each node and a path for each edge."""

    shape: Shape
    candidates: Sequence[Candidate]
    paths: Sequence[Path]
    proof: Proof | None = None

    def links(self) -> tuple[Link, ...]:
        nodes = self.shape.nodes
        return _links([node.name for node in nodes], self)

    def placement(self, request: Request) -> Placement:
        ledger, named, instances = request.ledger, [], []
        for node, candidate in zip(self.shape.nodes, self.candidates, strict=True):
            name, rented = node.name, candidate.kind == "rent"
            load = None if rented else node.load
            if load is not None:
                assert node.workload is not None
                name = candidate.pool or _unused_pool_name(
                    request, node.function, node.workload.image
                )
            named.append(name)
            if node.role != "end":
                host = ledger.network.names[candidate.place]
                instances.append(
                    Instance(
                        name,
                        node.function,
                        node.role,
                        host,
                        candidate.resources,
                        node.ordinal,
                        load,
                        rented,
                    )
                )
        links = _links(named, self)
        return Placement(
            request.chain, self.shape.stages, tuple(instances), links, ledger.platform.name
        )


def _links(named: list[str], embedding: Embedding) -> tuple[Link, ...]:
    routed = zip(embedding.shape.edges, embedding.paths, strict=True)
    return tuple(
        [Link(named[a], named[b], bps, path, copied) for (a, b, bps, copied), path in routed]
    )


def _unused_pool_name(request: Request, function: str, image: str) -> str:
    serial, namespace = 0, request.chain.key.namespace
    while (namespace, name := names.shared_name(function, image, serial)) in request.ledger.pools:
        serial += 1
    return name


class PartialPlacement:
    """Never changed once returned, so that a search can branch from it."""

    def __init__(self, request: Request, shape: Shape) -> None:
        self._request, self.shape, self._edges_into = request, shape, shape.edges_into()
        self.candidates: tuple[Candidate, ...] = ()
        self.paths: tuple[Path, ...] = ()
        self.delays: tuple[int, ...] = ()
        """From the start of the chain until each placed node has done its work."""
        self.hops: tuple[int, ...] = ()
        self.traffic: dict[int, int] = {}
        """Added to each channel."""
        self.money = 0.0
        self.length = 0.0
        """Of all paths, as their router measures it."""
        self._held: dict[tuple[int, str], int] = {}
        self._copies: dict[tuple[int, int], int] = {}

    @property
    def complete(self) -> bool:
        return len(self.candidates) == len(self.shape.nodes)

    def embedding(self) -> Embedding:
        return Embedding(self.shape, self.candidates, self.paths)

    def hosts(self) -> list[int]:
        return [candidate.place for candidate in self.candidates if candidate.kind != "end"]

    def held(self, place: int, resource: str) -> int:
        return self._held.get((place, resource), 0)

    def extended(
        self,
        candidate: Candidate,
        router: Router,
        paths: Sequence[Path] | None = None,
        limits: bool = True,
    ) -> "PartialPlacement | None":
        """With the next node in `candidate` and its inbound edges routed, or None if a rule breaks.

        With `limits` off, hops and delay are the caller's to check.
        """
        node = self.shape.nodes[len(self.candidates)]
        held = self._holding(candidate)
        if held is None or (candidate.kind != "end" and self._crowds(candidate.place)):
            return None
        partial = object.__new__(PartialPlacement)
        partial.__dict__.update(self.__dict__)  # copy.copy would take a third of the search
        partial._held, partial.candidates = held, (*self.candidates, candidate)
        partial.traffic, partial.money = dict(self.traffic), self.money + candidate.price
        network, delay, hops = router.network, 0, 0
        for i, edge in enumerate(self._edges_into[len(self.candidates)]):
            path = partial._route(edge, router, paths[i] if paths else None)
            if path is None:
                return None
            partial.paths += (path,)
            arcs = network.arcs_of(path) if network.has_delay else ()
            delay = max(delay, self.delays[edge.source] + sum(network.arcs[a].delay for a in arcs))
            hops = max(hops, self.hops[edge.source] + len(path) - 1)
        delay += node.workload.latency if node.workload else 0
        partial.delays, partial.hops = (*self.delays, delay), (*self.hops, hops)
        spec = self._request.chain.spec
        too_slow = spec.max_delay is not None and delay > spec.max_delay
        too_far = spec.max_hops is not None and hops > spec.max_hops
        return None if limits and (too_slow or too_far) else partial

    def _holding(self, candidate: Candidate) -> dict[tuple[int, str], int] | None:
        ledger, held = self._request.ledger, dict(self._held)
        for resource, amount in candidate.takes.items():
            total = held[candidate.place, resource] = self.held(candidate.place, resource) + amount
            # An instance that only stays is not to blame for a host that others have overfilled.
            if (
                amount
                and total > ledger.free(resource)[candidate.place]
                and not self._only_stays(candidate)
            ):
                return None
        if candidate.kind == "rent":
            node = self.shape.nodes[len(self.candidates)]
            assert node.workload is not None
            offer = (ledger.network.names[candidate.place], node.workload.image)
            key = (candidate.place, f"offer {offer[1]}")
            held[key] = self.held(*key) + node.inbound
            if held[key] > ledger.offer_free[offer]:
                return None
        return held

    def _only_stays(self, candidate: Candidate) -> bool:
        return all(
            b.kind == "keep"
            for b in (*self.candidates, candidate)
            if b.place == candidate.place and b.takes
        )

    def _crowds(self, place: int) -> bool:
        spread, rack_of = self._request.chain.spec.spread, self._request.ledger.rack_of
        if spread == "rack":
            return any(rack_of[host] == rack_of[place] for host in self.hosts())
        return spread == "host" and place in self.hosts()

    def _route(self, edge: Edge, router: Router, given: Path | None) -> Path | None:
        source, target = self.candidates[edge.source].place, self.candidates[edge.target].place
        if given:
            return given if self._carry(edge, given, router) else None
        paid = [arc for sender, arc in self._copies if edge.multicast and sender == edge.source]
        if not paid:
            path = router.path(source, target, edge.bps)
            if path is None or self._carry(edge, path, router):
                return path
        path = router.detour(source, target, edge.bps, self.traffic, paid)
        return path if path and self._carry(edge, path, router) else None

    def _carry(self, edge: Edge, path: Path, router: Router) -> bool:
        if len(path) == 1:
            return True
        network, added = router.network, {}
        for i in network.arcs_of(path):
            bps = edge.bps - (self._copies.get((edge.source, i), 0) if edge.multicast else 0)
            channel = network.arcs[i].channel
            if bps > 0 and self.traffic.get(channel, 0) + bps > network.free[channel]:
                return False
            if bps > 0 or not edge.bps:
                added[i] = max(bps, 0)
        lengths = router.lengths(0 if edge.multicast and not added else edge.bps)
        for i, bps in added.items():
            arc = network.arcs[i]
            self.traffic[arc.channel] = self.traffic.get(arc.channel, 0) + bps
            self.money += arc.price * bps / MBPS
            self.length += min(float(lengths[i]), 1e6) if i < network.routable else 0
        if edge.multicast:
            self._copies = self._copies | {(edge.source, i): edge.bps for i in added}
        return True
