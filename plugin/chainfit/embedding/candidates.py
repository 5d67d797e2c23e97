"""The ways in which one node of a shape can be served, and what each takes and costs."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.cluster.pools import Member
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.placement import Instance
from chainfit.model.quantity import CPU, MBPS, NOTHING, Resources
from chainfit.shaping.shape import Node, Shape

REWIRE, REMOVE, ADD, RESTART, MOVE = 1, 1, 2, 6, 11
"""How much a new order, and each change to its instances, disrupts a running chain."""


class Candidate(NamedTuple):
    place: int
    """A host, or for an end point any node of the network."""
    kind: Literal["start", "keep", "join", "rent", "end"]
    resources: Resources = NOTHING
    """The size that the instance will have."""
    takes: Resources = NOTHING
    """What must be free on the host for that."""
    price: float = 0
    disruption: int = 0
    pool: str = ""


class Candidates:
    """For one node: the hosts where it can be started, and what else would serve."""

    def __init__(self, request: Request, shape: Shape, node: Node) -> None:
        self._request, self.node = request, node
        self.existing: dict[int, list[Candidate]] = {}
        """Instances that run already, by place. For an end point, its places."""
        ledger = request.ledger
        self._old = request.former_instance(node)
        self.startable: Mask = np.zeros(len(ledger.hosts), bool)
        if node.workload is None:
            self.existing = {p: [Candidate(p, "end")] for p in ledger.network.places(node.places)}
            return
        self._takes = ledger.with_slot(node.resources)
        self.startable = ledger.room_for(node.resources, request.hosts_for(node.workload)) >= 1
        candidates = [*self._kept(shape), *self._joined(), *self._rented()]
        if self._old and request.must_stay(
            self._old, unchanged=any(not b.disruption for b in candidates)
        ):
            home = ledger.index[self._old.host]
            self.startable &= np.arange(len(ledger.hosts)) == home
            candidates = [candidate for candidate in candidates if candidate.place == home]
        for candidate in candidates:
            self.existing.setdefault(candidate.place, []).append(candidate)
            if candidate.kind == "keep":
                self.startable[candidate.place] = False

    def at(self, place: int) -> list[Candidate]:
        startable = place < len(self.startable) and self.startable[place]
        return self.existing.get(place, []) + ([self.start(place)] if startable else [])

    def places(self) -> list[int]:
        return sorted(self.existing.keys() | set(np.flatnonzero(self.startable).tolist()))

    @property
    def home(self) -> int | None:
        """Where the running version has this instance."""
        return self._request.ledger.index.get(self._old.host) if self._old else None

    def start(self, place: int) -> Candidate:
        node = self.node
        assert node.workload is not None
        licensed = self._old and not (self._old.rented or self._old.shared)
        price = 0 if licensed and node.load is None else node.workload.licence_cost
        return Candidate(
            place, "start", node.resources, self._takes, price, self._disruption(place)
        )

    def _disruption(self, place: int) -> int:
        if self._request.previous is None:
            return 0
        return ADD if self._old is None else RESTART if place == self.home else MOVE

    def _kept(self, shape: Shape) -> Iterator[Candidate]:
        request, old = self._request, self._old
        if old and self.node.load is None and request.can_keep(old, self.node, shape):
            ledger = request.ledger
            takes = ledger.with_slot(old.resources) if ledger.platform.changes == "in-place" else {}
            yield Candidate(ledger.index[old.host], "keep", old.resources, takes)

    def _joined(self) -> Iterator[Candidate]:
        request, node, function = self._request, self.node, self.node.workload
        if node.load is None or not isinstance(function, Function):
            return
        ledger, chain = request.ledger, request.chain
        joining, allowed = Member(chain, function, node.load), request.hosts_for(function)
        for pool in request.pools_for(function):
            place = ledger.index[pool.host]
            is_ours = chain.key in pool.members and request.selects(function, pool.host)
            wanted = pool.size_for(request.shaper, joining)
            if wanted is None or not (allowed[place] or is_ours):
                continue
            lacking = {r: n - pool.resources.get(r, 0) for r, n in wanted.items()}
            disruption = 0 if is_ours else self._disruption(place)
            unstarted = (chain.key.namespace, pool.name) in ledger.unstarted
            if any(pool is vacated for vacated in ledger.vacated):
                if max(lacking.values()) <= 0 or (
                    allowed[place] and ledger.within_largest(wanted)[place]
                ):
                    yield Candidate(
                        place, "join", wanted, ledger.with_slot(wanted), 0, 0, pool.name
                    )
            elif max(lacking.values()) <= 0:
                size = wanted if ledger.platform.changes == "in-place" else pool.resources
                yield Candidate(place, "join", size, {}, 0, disruption, pool.name)
            elif allowed[place] and (unstarted or pool.may_resize(ledger.platform)):
                takes: Resources = {r: n for r, n in lacking.items() if n > 0}
                if ledger.platform.changes == "surge" and not unstarted:
                    takes, disruption = ledger.with_slot(wanted), self._disruption(place)
                fits = all(n <= ledger.free(r)[place] for r, n in takes.items() if n)
                if fits and ledger.within_largest(wanted)[place]:
                    yield Candidate(place, "join", wanted, takes, 0, disruption, pool.name)

    def _rented(self) -> Iterator[Candidate]:
        request, node = self._request, self.node
        ledger = request.ledger
        assert node.workload is not None
        offers = (
            ledger.substrate.offers_of.get(node.workload.image) if ledger.platform.rentals else ()
        )
        allowed = request.hosts_for(node.workload) if offers else self.startable
        for offer in offers or ():
            place = ledger.index[offer.host]
            if allowed[place] and node.inbound <= ledger.offer_free[offer.host, offer.image]:
                price = offer.price * node.inbound / MBPS
                disruption = 0 if _rents(self._old, offer.host) else self._disruption(place)
                yield Candidate(place, "rent", {CPU: 0}, {}, price, disruption)


def _rents(instance: Instance | None, host: str) -> bool:
    return instance is not None and instance.rented and instance.host == host
