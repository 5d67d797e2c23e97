"""Whether a placement's paths exist and keep its limits, and what they load."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from chainfit.model.chain import Workload
from chainfit.model.names import INGRESS, egress_name
from chainfit.model.placement import Instance, Placement
from chainfit.model.substrate import Substrate
from chainfit.verifier.structure import Violation

Account = tuple[str, str]
"""Who has something, and what: a host's resource or port, a link, an offer."""
Charges = dict[Account, float]


class Hop(NamedTuple):
    account: Account
    delay: int = 0
    is_reversed: bool = False
    """Tells the two directions of a half-duplex link apart, which have one account."""


class Fabric:
    def __init__(self, substrate: Substrate) -> None:
        self._substrate = substrate
        self._hops: dict[tuple[str, str], Hop] = {}
        self.limits: Charges = {}
        switch = substrate.switch_of
        for host in substrate.hosts:
            ports = (host.name, "outgoing bandwidth"), (host.name, "incoming bandwidth")
            self._limit(ports[0], host.bandwidth)
            self._limit(ports[1], host.bandwidth)
            if not substrate.wires:
                self._hops[host.name, switch[host.rack]] = Hop(ports[0])
                self._hops[switch[host.rack], host.name] = Hop(ports[1])
        for rack in () if substrate.wires else substrate.rack_named.values():
            self._add(switch[rack.name], switch[""], rack.uplink, rack.delay)
            self._add(switch[""], switch[rack.name], rack.uplink, rack.delay)
        for wire in substrate.wires:
            self._add(wire.a, wire.b, wire.forward, wire.delay)
            self._add(wire.b, wire.a, wire.reverse, wire.delay)
            if wire.half_duplex:
                self._hops[wire.b, wire.a] = self._hops[wire.a, wire.b]._replace(is_reversed=True)

    def _limit(self, account: Account, bps: int | None) -> None:
        self.limits[account] = math.inf if bps is None else bps

    def _add(self, a: str, b: str, bps: int | None, delay: int) -> None:
        self._hops[a, b] = Hop((f"the link from {a}", f"bandwidth to {b}"), delay)
        self._limit(self._hops[a, b].account, bps)

    def charge(self, placement: Placement, charges: Charges) -> None:
        """Adds the placement's traffic, on those hops that exist."""
        copied: dict[tuple[str, Hop], int] = {}
        for source, _, bps, path, multicast, reply in placement.links:
            if len(path) == 1:
                continue
            for hop in self._crossed(path[::-1]) if reply else ():
                charges[hop.account] = charges.get(hop.account, 0) + reply
            for hop in self._crossed(path):
                unpaid = bps
                if multicast:
                    paid = copied.get((source, hop), 0)
                    copied[source, hop] = max(paid, bps)
                    unpaid = max(bps - paid, 0)
                charges[hop.account] = charges.get(hop.account, 0) + unpaid

    def _crossed(self, path: tuple[str, ...]) -> Iterable[Hop]:
        crossed = filter(None, map(self._hops.get, pairwise(path)))
        if not self._substrate.wires:
            return crossed
        ports = (path[0], "outgoing bandwidth"), (path[-1], "incoming bandwidth")
        return [*crossed, *(Hop(port) for port in ports if port in self.limits)]

    def check(self, placement: Placement, met: list[tuple[Instance, Workload, float]]) -> None:
        spec = placement.chain.spec
        where = {instance.name: instance.host for instance in placement.instances}
        for source, target, _, path, multicast, _ in placement.links:
            if (
                where.setdefault(source, path[0]) != path[0]
                or where.setdefault(target, path[-1]) != path[-1]
            ):
                raise Violation(f"the path {list(path)} does not join {source} and {target}")
            if len(path) > 1 and not all(map(self._hops.get, pairwise(path))):
                raise Violation(f"the network has no path {list(path)}")
            if multicast and not self._substrate.multicast:
                raise Violation("the network has no multicast")
        if spec.ingress:
            self._check_place(where[INGRESS], spec.ingress.at)
        for i, point in enumerate(spec.egress):
            self._check_place(where[egress_name(i, len(spec.egress))], point.at)
        if spec.max_hops is not None or spec.max_delay is not None:
            self._check_limits(placement, {i.name: workload for i, workload, _ in met})

    def _check_place(self, place: str, allowed: tuple[str, ...]) -> None:
        host = self._substrate.host_named.get(place)
        if place not in allowed and not (host and host.rack in allowed):
            raise Violation(f"traffic enters or leaves at {place}, not at {' or '.join(allowed)}")

    def _check_limits(self, placement: Placement, workloads: dict[str, Workload]) -> None:
        taps = {name for name, workload in workloads.items() if workload.is_tap}
        work = {name: 0 if name in taps else w.latency for name, w in workloads.items()}
        spec = placement.chain.spec
        hops = dict.fromkeys(work, 0)
        delays = dict(work)
        left: set[str] = set()
        for source, target, _, path, *_ in placement.links:
            if target in left:
                raise Violation("its links are not in chain order")
            left.add(source)
            if target in taps:
                continue
            travel = sum(self._hops[hop].delay for hop in pairwise(path))
            hops[target] = max(hops.get(target, 0), hops.get(source, 0) + len(path) - 1)
            arrival = delays.get(source, 0) + travel
            delays[target] = max(delays.get(target, 0), arrival + work.get(target, 0))
        if spec.max_hops is not None and max(hops.values()) > spec.max_hops:
            raise Violation(f"it takes {max(hops.values())} hops")
        if spec.max_delay is not None and max(delays.values()) > spec.max_delay:
            raise Violation(f"it takes {max(delays.values())} ns")
