"""A shape that is placed node by node, with every rule checked on the way."""

from collections.abc import Sequence

from chainfit.cluster.network import Mask, Path
from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidate
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.request import Request
from chainfit.model.quantity import MBPS, Resources
from chainfit.rules import capacity, cells
from chainfit.rules.limits import are_kept
from chainfit.shaping.shape import Edge, Node, Shape

_LONGEST = 1e6
"""Stands in for the infinite length of an arc that the router thinks full but that has room."""


class PartialPlacement:
    """Never changed once returned, so that a search can branch from it."""

    def __init__(self, request: Request, shape: Shape) -> None:
        self._request = request
        self._edges_into = shape.edges_into()
        self.shape = shape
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
        self._taken: dict[int, Resources] = {}
        """By host."""
        self._rented: dict[tuple[str, str], int] = {}
        """The traffic sent to each offer."""
        self._copies: dict[tuple[int, int], int] = {}
        """By sender and arc, the multicast traffic that is paid for."""

    @property
    def complete(self) -> bool:
        return len(self.candidates) == len(self.shape.nodes)

    def embedding(self) -> Embedding:
        return Embedding(self.shape, self.candidates, self.paths)

    def hosts(self) -> list[int]:
        return [candidate.place for candidate in self.candidates if candidate.kind != "end"]

    def held(self, place: int, resource: str) -> int:
        return self._taken.get(place, {}).get(resource, 0)

    def far_enough(self) -> Mask:
        """The hosts that the rules on spread leave open to the next node."""
        request = self._request
        node = self.shape.nodes[len(self.candidates)]
        return request.spread.open_hosts(request.ledger, node, self._placed())

    def _placed(self) -> list[tuple[Node, int]]:
        return list(zip(self.shape.nodes, (c.place for c in self.candidates), strict=False))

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
        request = self._request
        position = len(self.candidates)
        node = self.shape.nodes[position]
        partial = object.__new__(PartialPlacement)
        partial.__dict__.update(self.__dict__)  # copy.copy would take a third of the search
        partial.candidates = (*self.candidates, candidate)
        if not partial._take(node, candidate):
            return None
        if request.spread.applies and not request.spread.holds(request.ledger, partial._placed()):
            return None
        partial.traffic = dict(self.traffic)
        partial.money += candidate.price
        network = router.network
        delay = 0
        hops = 0
        for i, edge in enumerate(self._edges_into[position]):
            path = partial._route(edge, router, paths[i] if paths else None)
            if path is None:
                return None
            partial.paths += (path,)
            arcs = network.arcs_of(path) if network.has_delay else ()
            delay = max(delay, self.delays[edge.source] + sum(network.arcs[a].delay for a in arcs))
            hops = max(hops, self.hops[edge.source] + len(path) - 1)
        delay += node.workload.latency if node.workload else 0
        if node.is_tap:  # no packet waits for it
            delay = 0
            hops = 0
        partial.delays = (*self.delays, delay)
        partial.hops = (*self.hops, hops)
        return None if limits and not are_kept(request.chain.spec, delay, hops) else partial

    def _take(self, node: Node, candidate: Candidate) -> bool:
        ledger = self._request.ledger
        place = candidate.place
        if candidate.kind == "rent":
            assert node.workload is not None
            offer = (ledger.network.names[place], node.workload.image)
            self._rented = self._rented | {offer: self._rented.get(offer, 0) + node.inbound}
            return self._rented[offer] <= ledger.offer_free[offer]
        if not candidate.takes:
            return True
        held = self._taken.get(place, {})
        totals = {r: held.get(r, 0) + n for r, n in candidate.takes.items() if n}
        self._taken = self._taken | {place: {**held, **totals}}
        fits = capacity.has_free(ledger, place, totals)
        if fits and not ledger.partitioned:
            return True
        here = [c for c in self.candidates if c.place == place and c.takes]
        if fits and cells.fit(
            ledger, place, (c.resources for c in here), (c.replaces for c in here)
        ):
            return True
        # Instances that only stay are not to blame for a host that others have overfilled.
        return all(c.kind == "keep" for c in here)

    def _route(self, edge: Edge, router: Router, given: Path | None) -> Path | None:
        source = self.candidates[edge.source].place
        target = self.candidates[edge.target].place
        if given:
            return given if self._carry(edge, given, router) else None
        paid = [arc for sender, arc in self._copies if edge.multicast and sender == edge.source]
        if not paid:
            path = router.path(source, target, edge.bps)
            if path is None or self._carry(edge, path, router):
                return path
        path = router.detour(source, target, edge.bps, self.traffic, paid, edge.reply)
        return path if path and self._carry(edge, path, router) else None

    def _carry(self, edge: Edge, path: Path, router: Router) -> bool:
        """Adds the edge's traffic and its replies along the path, if all of it has room."""
        if len(path) == 1:
            return True
        network = router.network
        added = {}
        for i in network.arcs_of(path):
            bps = edge.bps - (self._copies.get((edge.source, i), 0) if edge.multicast else 0)
            if bps > 0 or not edge.bps:
                added[i] = max(bps, 0)
        loads = list(added.items())
        if edge.reply:
            loads += [(i, edge.reply) for i in network.arcs_of(path[::-1])]
        totals: dict[int, int] = {}
        for i, bps in loads:
            channel = network.arcs[i].channel
            totals[channel] = totals.get(channel, self.traffic.get(channel, 0)) + bps
            if bps and totals[channel] > network.free[channel]:
                return False
        self.traffic |= totals
        if network.priced:
            self.money += sum(network.arcs[i].price * bps for i, bps in loads) / MBPS
        lengths = router.lengths(0 if edge.multicast and not added else edge.bps)
        self.length += sum(min(float(lengths[i]), _LONGEST) for i in added if i < network.routable)
        if edge.multicast:
            self._copies = self._copies | {(edge.source, i): edge.bps for i in added}
        return True
