"""The hosts and the network that chains are placed on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from chainfit.model.quantity import HOST_PORT, NUMA, PODS, Resources

CORE = "core"
"""The switch above the racks, as it appears in paths. Hosts without a rack hang from it."""


class Taint(NamedTuple):
    key: str
    value: str = ""
    effect: str = "NoSchedule"


class Power(NamedTuple):
    idle: float
    peak: float


@dataclass(frozen=True, slots=True)
class Host:
    name: str
    capacity: Resources
    used: Resources = field(default_factory=dict)
    """By workloads that are not instances of a running chain."""
    rack: str = ""
    bandwidth: int | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    taints: tuple[Taint, ...] = ()
    largest: Resources = field(default_factory=dict)
    """The most that one instance may take."""
    schedulable: bool = True
    down: bool = False
    """Failed for long enough that its instances count as lost. Never schedulable."""
    not_ready: bool = False
    """Failed, but not yet for long enough to be `down`. Never schedulable."""
    occupied: bool = False
    """Runs something that is not ours and would keep it from being switched off."""
    lingering: bool = False
    """Runs a copy of ours that an unfinished move or change has yet to replace."""
    released: bool = False
    """Emptied and marked by chainfit: used last, and ours to bring back even if unschedulable."""
    power: Power | None = None
    draining: bool = False
    """Someone is emptying it, as `kubectl drain` does, so the controller moves its chains away."""
    reschedulable: bool = False
    """It is `occupied` only by workloads that a node autoscaler may start elsewhere."""
    numa_cells: tuple[Resources, ...] = ()
    """What each cell has. An instance must take its `Platform.numa_demand` from one of them."""
    device_pools: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """For a device that one instance takes from one pool, what others leave of each pool."""

    @property
    def failed(self) -> bool:
        """Whether its instances carry no traffic, even if it is too early to replace them."""
        return self.down or self.not_ready

    def used_by(self, others: Resources, occupied: bool) -> "Host":
        """A released host that was left open and has found other work is no longer released."""
        released = self.released and not (occupied and self.schedulable)
        return replace(self, used=others, occupied=occupied, released=released)

    def limit(self, resource: str) -> float:
        if resource in self.capacity:
            return self.capacity[resource]
        if resource == PODS or resource.startswith(NUMA):
            return math.inf
        return int(resource.startswith(HOST_PORT))


@dataclass(frozen=True, slots=True)
class Rack:
    name: str
    uplink: int | None = None
    delay: int = 0
    price: float = 0


@dataclass(frozen=True, slots=True)
class Wire:
    """A physical link. Capacities of None are unlimited; the price is for each Mbps."""

    a: str
    b: str
    forward: int | None = None
    reverse: int | None = None
    half_duplex: bool = False
    """Both directions share `forward`."""
    delay: int = 0
    price: float = 0


@dataclass(frozen=True, slots=True)
class Offer:
    """A running instance of an image that can be rented, at a price for each Mbps it receives."""

    host: str
    image: str
    price: float = 0
    bandwidth: int | None = None


@dataclass(frozen=True)
class Substrate:
    """With wires the network is that graph; without, racks under a core that does not block."""

    hosts: tuple[Host, ...]
    racks: tuple[Rack, ...] = ()
    """Those with an uplink, a delay or a price. A host may name any other."""
    wires: tuple[Wire, ...] = ()
    offers: tuple[Offer, ...] = ()
    multicast: bool = False
    cpu_step: int = 1

    def as_one_graph(self) -> "Substrate":
        """Beside wires, a rack with an uplink becomes wires too: to its hosts and the core."""
        racks = {rack.name: rack for rack in self.racks if rack != Rack(rack.name)}
        if not (self.wires and racks):
            return self
        switch, stated = self.switch_of, {frozenset((wire.a, wire.b)) for wire in self.wires}
        implied = [Wire(host.name, switch[host.rack]) for host in self.hosts if host.rack in racks]
        implied += [
            Wire(switch[r.name], switch[""], r.uplink, r.uplink, delay=r.delay, price=r.price)
            for r in racks.values()
        ]
        added = (wire for wire in implied if frozenset((wire.a, wire.b)) not in stated)
        return replace(self, racks=(), wires=(*self.wires, *added))

    @cached_property
    def host_named(self) -> Mapping[str, Host]:
        return {host.name: host for host in self.hosts}

    @cached_property
    def rack_named(self) -> Mapping[str, Rack]:
        implied = {host.rack: Rack(host.rack) for host in self.hosts if host.rack}
        return implied | {rack.name: rack for rack in self.racks}

    @cached_property
    def offer_at(self) -> Mapping[tuple[str, str], Offer]:
        return {(offer.host, offer.image): offer for offer in self.offers}

    @cached_property
    def offers_of(self) -> Mapping[str, list[Offer]]:
        by_image: dict[str, list[Offer]] = {}
        for offer in self.offers:
            by_image.setdefault(offer.image, []).append(offer)
        return by_image

    @cached_property
    def switch_of(self) -> Mapping[str, str]:
        """The name in paths of each rack's switch, and of the core under the key ''.

        Zones and aggregates can be named like a host, and a path must tell the two apart.
        """
        taken, switches = set(self.host_named), {}
        for rack in (*self.rack_named, ""):
            name = rack or CORE
            while name in taken:
                name += ".switch"
            taken.add(name)
            switches[rack] = name
        return switches
