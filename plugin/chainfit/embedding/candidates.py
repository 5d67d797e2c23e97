"""The ways in which one node of a shape can be served, and what each takes and costs."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from chainfit.cluster.network import Mask
from chainfit.cluster.pools import Member, Pool
from chainfit.embedding import disruption
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, Workload
from chainfit.model.placement import Instance, without_overhead
from chainfit.model.quantity import CPU, MBPS, NOTHING, Resources
from chainfit.rules import capacity
from chainfit.rules.eligibility import may_stay_on
from chainfit.shaping.shape import Node, Shape


class Candidate(NamedTuple):
    place: int
    """A host, or for an end point any node of the network."""
    kind: Literal["start", "keep", "recreate", "join", "rent", "end"]
    """`recreate` starts in the room of its running copy, and `join` uses a shared instance."""
    resources: Resources = NOTHING
    """The size that the instance will have."""
    takes: Resources = NOTHING
    """What must be free on the host for that."""
    price: float = 0
    disruption: int = 0
    pool: str = ""
    """The name of the shared instance that it joins."""
    replaces: Resources = NOTHING
    """The size of the running copy in whose room it grows."""


class Candidates:
    """For one node: the hosts where it can be started, and what else would serve."""

    def __init__(self, request: Request, shape: Shape, node: Node) -> None:
        ledger = request.ledger
        self._request = request
        self._old = request.former_instance(node)
        self.node = node
        self.startable: Mask = np.zeros(len(ledger.hosts), bool)
        self.existing: dict[int, list[Candidate]] = {}
        """By place, those that use an instance which runs already. For an end point, its places."""
        self.home = ledger.index.get(self._old.host) if self._old else None
        """Where the running version has this instance."""
        self.disruption_at_home = disruption.of_starting(request, self._old, at_home=True)
        self.disruption_elsewhere = disruption.of_starting(request, self._old, at_home=False)
        if node.workload is None:
            self.existing = {p: [Candidate(p, "end")] for p in ledger.network.places(node.places)}
            return
        self._takes = ledger.with_slot(node.resources)
        self._allowed = request.hosts_for(node.workload)
        self.startable = capacity.hosts_with_room(ledger, node.resources, self._allowed)
        found = [*self._own(shape, node.workload), *self._joined(), *self._rented(node.workload)]
        for candidate in self._permitted(found):
            self.existing.setdefault(candidate.place, []).append(candidate)
            if candidate.kind == "keep":
                self.startable[candidate.place] = False

    def at(self, place: int) -> list[Candidate]:
        startable = place < len(self.startable) and self.startable[place]
        return self.existing.get(place, []) + ([self.start(place)] if startable else [])

    def places(self) -> list[int]:
        return sorted(self.existing.keys() | set(np.flatnonzero(self.startable).tolist()))

    def start(self, place: int) -> Candidate:
        node = self.node
        assert node.workload is not None
        licensed = self._old and not (self._old.rented or self._old.shared)
        price = 0 if licensed and node.load is None else node.workload.licence_cost
        return Candidate(
            place, "start", node.resources, self._takes, price, self._disruption(place)
        )

    def _disruption(self, place: int) -> int:
        return self.disruption_at_home if place == self.home else self.disruption_elsewhere

    def _permitted(self, found: list[Candidate]) -> list[Candidate]:
        """Confines an instance that must stay to its host, and narrows `startable` to match."""
        request = self._request
        old = self._old
        undisturbed = [c for c in found if not c.disruption and c.place == self.home]
        if not (old and disruption.must_stay(request, old, serves_as_it_is=bool(undisturbed))):
            return found
        if request.only_displaced:
            self.startable[:] = False
            return [c for c in undisturbed if c.pool in ("", old.name)]
        self.startable &= np.arange(len(self.startable)) == self.home
        return [candidate for candidate in found if candidate.place == self.home]

    def _own(self, shape: Shape, workload: Workload) -> Iterator[Candidate]:
        """The running copy as it is, or else a new one in its room."""
        request = self._request
        node = self.node
        old = self._old
        home = self.home
        if old is None or home is None or node.load is not None:
            return
        ledger = request.ledger
        if disruption.can_keep(request, old, node, shape):
            takes = ledger.with_slot(old.resources) if request.in_place else {}
            yield Candidate(home, "keep", old.resources, takes)
        elif request.recreates and request.chain.spec.may_recreate(workload):
            more = _growth(old.resources, node.resources)
            allowed = capacity.allowing_size(ledger, node.resources, self._allowed)[home]
            if allowed and not (old.shared or old.rented) and capacity.has_free(ledger, home, more):
                cost = self.disruption_at_home + disruption.RECREATE
                yield Candidate(
                    home, "recreate", node.resources, more, 0, cost, replaces=old.resources
                )

    def _joined(self) -> Iterator[Candidate]:
        function = self.node.workload
        load = self.node.load
        if load is not None and isinstance(function, Function):
            joining = Member(self._request.chain, function, load)
            pools = self._request.pools_for(function)
            yield from filter(None, (self._join(pool, joining) for pool in pools))

    def _join(self, pool: Pool, joining: Member) -> Candidate | None:
        request = self._request
        ledger = self._request.ledger
        key = request.chain.key
        place = ledger.index[pool.host]
        is_member = key in pool.members and may_stay_on(joining.function, ledger.hosts[place])
        wanted = pool.size_for(request.shaper, joining)
        if wanted is None or not (self._allowed[place] or is_member):
            return None
        more = _growth(pool.resources, wanted)
        if more and not capacity.allowing_size(ledger, wanted, self._allowed)[place]:
            return None
        if any(pool is vacated for vacated in ledger.vacated):
            return Candidate(place, "join", wanted, ledger.with_slot(wanted), 0, 0, pool.name)
        cost = 0 if is_member else self._disruption(place)
        if not more:
            size = wanted if request.in_place else pool.resources
            suits = is_member or size == wanted or self._is_listed(joining.function, size)
            return Candidate(place, "join", size, {}, 0, cost, pool.name) if suits else None
        replaces = pool.resources
        if (key.namespace, pool.name) not in ledger.unstarted:
            if not pool.may_resize(ledger.platform):
                return None
            if ledger.platform.changes == "surge":  # a larger copy starts beside the running one
                more = ledger.with_slot(wanted)
                replaces = NOTHING
                cost = self._disruption(place)
        fits = capacity.has_free(ledger, place, more)
        return (
            Candidate(place, "join", wanted, more, 0, cost, pool.name, replaces) if fits else None
        )

    def _is_listed(self, function: Function, size: Resources) -> bool:
        requested = without_overhead(size, self._request.overhead_of(self.node))
        return not function.cpu_sizes or requested[CPU] in function.cpu_sizes

    def _rented(self, workload: Workload) -> Iterator[Candidate]:
        """A chain that `survives` rents nothing, since an offer says nothing of its spare CPU."""
        ledger = self._request.ledger
        inbound = self.node.inbound
        if not ledger.platform.rentals or self._request.chain.spec.survives != "none":
            return
        for offer in ledger.substrate.offers_of.get(workload.image, ()):
            place = ledger.index[offer.host]
            stays = _rents(self._old, offer.host)
            if self._allowed[place] and inbound <= ledger.offer_free[offer.host, offer.image]:
                cost = 0 if stays else self._disruption(place)
                yield Candidate(place, "rent", {CPU: 0}, {}, offer.price * inbound / MBPS, cost)


def _growth(size: Resources, wanted: Resources) -> Resources:
    return {r: more for r, amount in wanted.items() if (more := amount - size.get(r, 0)) > 0}


def _rents(instance: Instance | None, host: str) -> bool:
    return instance is not None and instance.rented and instance.host == host
