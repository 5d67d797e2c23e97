"""What one chain's switch on one node looks like. Nothing here touches the kernel.

A switch is a network namespace with a port for each side of each local pod and a VXLAN tunnel to
the chain's other switches. It is a router: nftables marks a packet with its target, and a routing
rule for that mark hands it over. Each pass lowers the TTL, and what came from the tunnel never goes
back into it, so no packet can circle.

A hop leads from one function, or the clients, to the next function, or out of the chain. Each hop
tracks connections in a zone of its own, and a connection's mark holds who sent it and who got it.
That keeps a flow on its instances in both directions, also where a NAT has changed its addresses.
The first and the last hop share a zone, so that one entry tells a client's replies from its
inbound connections.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from ipaddress import IPv4Address
from itertools import pairwise
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.model.names import digest
from chainfit_adapters.agent.chains import Chain, Instance, Member

TUNNEL = "tunnel"
IN_PORT_MAC = "02:ff:00:00:00:01"
OUT_PORT_MAC = "02:ff:00:00:00:02"

_CACHED_MACS = 2**14
_SLOT_BITS = 10
NO_INSTANCE = 2**_SLOT_BITS - 1
"""The slot that marks a selected flow while every function is bypassed or a tap."""
_GATEWAYS = IPv4Address("240.0.0.0")
"""A reserved range. Its addresses only name neighbour entries, and appear in no packet."""


class Field(IntEnum):
    """A part of a connection's mark, by its lowest bit. It holds a slot, or zero."""

    OWNER = 0
    """The pod, or its node, through which the flow leaves the chain."""
    SENDER = _SLOT_BITS
    RECEIVER = 2 * _SLOT_BITS

    @property
    def mask(self) -> int:
        return self.holding(NO_INSTANCE)

    def holding(self, slot: int) -> int:
        return slot << self

    def slot_in(self, mark: int) -> int:
        return (mark & self.mask) >> self


class Side(IntEnum):
    """Where at a pod or a node a packet is delivered. In the tunnel, it is part of the MAC."""

    AGENT = 0
    IN = 1
    OUT = 2
    POD = 3
    """The pod's own network stack, as if the packet had come from the cluster's network."""
    NETWORK = 4
    """The cluster's network, as if the pod had sent the packet."""
    ANNOUNCEMENT = 5
    REPLY = 16
    """Plus the number of the hop."""


_PORT_PREFIXES = {Side.POD: "pod", Side.IN: "in", Side.OUT: "out"}


class Target(NamedTuple):
    mark: int
    """The packet mark that leads here, and the number of its routing table."""
    device: str
    mac: str
    node: str = ""
    """Where the tunnel takes it, if it is remote."""

    @property
    def gateway(self) -> str:
        return str(_GATEWAYS + self.mark)

    @property
    def takes_copies(self) -> bool:
        return self.mark % 2**_SLOT_BITS in (Side.IN, Side.ANNOUNCEMENT)


class Uplink(NamedTuple):
    """A pod's interface on the cluster's network."""

    name: str
    address: str
    mac: str
    gateway_mac: str
    mtu: int


class Hop(NamedTuple):
    number: int
    """The receiver's place in the chain, from 1, or 0 for the way out. A bypass changes none."""
    sender: str | None
    """A function, or None for the clients."""
    receiver: str | None
    taps: tuple[str, ...]

    @property
    def zone(self) -> int:
        return self.number if self.sender else 0

    @property
    def sender_field(self) -> Field:
        return Field.SENDER if self.sender else Field.OWNER


def hops_of(chain: Chain) -> list[Hop]:
    if chain.config is None:
        return []
    stages = chain.config.stages
    may_bypass = chain.config.on_failure == "bypass"
    inline = [
        (place, stage.function)
        for place, stage in enumerate(stages, 1)
        if stage.mode != "tap" and (chain.working(stage.function) or not may_bypass)
    ]
    ends: list[tuple[int, str | None]] = [(0, None), *inline, (len(stages) + 1, None)]
    return [
        Hop(
            end if receiver else 0,
            sender,
            receiver,
            tuple(stage.function for stage in stages[start : end - 1] if stage.mode == "tap"),
        )
        for (start, sender), (end, receiver) in pairwise(ends)
    ]


class Slots(NamedTuple):
    by_name: dict[str, int]
    newest: int = 0


def assign_slots(chain: Chain, node: str, former: Slots) -> Slots:
    """A small number for each instance, local client and other node, by its uid or address.

    A freed slot is taken again as late as possible, since idle connections may still name it.
    """
    names = [
        *(instance.uid for instance in chain.instances),
        *(client.uid for client in chain.clients if client.node == node),
        *(other for other in chain.nodes if other != node),
    ]
    if len(names) >= NO_INSTANCE:
        raise PlatformError(
            f"it has {len(names)} instances, nodes and local clients, of at most {NO_INSTANCE - 1}"
        )
    slots = {name: former.by_name[name] for name in names if name in former.by_name}
    taken = set(slots.values())
    newest = former.newest
    for name in (name for name in names if name not in slots):
        in_turn = (*range(newest + 1, NO_INSTANCE), *range(1, newest + 1))
        newest = next(slot for slot in in_turn if slot not in taken)
        slots[name] = newest
        taken.add(newest)
    return Slots(slots, newest)


@lru_cache(_CACHED_MACS)
def tunnel_mac(side: int, name: str) -> str:
    """Every node derives the same address from an instance's uid or a node's address."""
    tail = IPv4Address(name).packed if "." in name else bytes.fromhex(digest(name)[:8])
    return (bytes([2, side]) + tail).hex(":")


def has_uplink_port(member: Member) -> bool:
    """A routed function has one since it may give its own address to packets, as a NAT does."""
    return not isinstance(member, Instance) or member.mode == "routed"


def port_name(side: Side, slot: int) -> str:
    return f"{_PORT_PREFIXES[side]}{slot}"


def port_names(member: Member, slot: int) -> dict[Side, str]:
    sides = [Side.POD] if has_uplink_port(member) else []
    if isinstance(member, Instance):
        sides += [Side.IN] if member.mode == "tap" else [Side.IN, Side.OUT]
    return {side: port_name(side, slot) for side in sides}


def _mark(slot: int, side: int) -> int:
    return slot << _SLOT_BITS | side


def local_target(side: Side, slot: int, uplink: Uplink) -> Target:
    # A frame is addressed to the port beyond the function, so that a wire need not change it.
    if side in (Side.IN, Side.OUT):
        far_port = OUT_PORT_MAC if side == Side.IN else IN_PORT_MAC
        return Target(_mark(slot, side), port_name(side, slot), far_port)
    mac = uplink.mac if side == Side.POD else uplink.gateway_mac
    return Target(_mark(slot, side), port_name(Side.POD, slot), mac)


@dataclass(frozen=True)
class Layout:
    chain: Chain
    node: str
    slots: Mapping[str, int]
    uplinks: Mapping[str, Uplink]
    """Of the local pods that have their ports, by uid."""

    @cached_property
    def hops(self) -> list[Hop]:
        return hops_of(self.chain)

    @cached_property
    def local(self) -> list[Member]:
        return [member for member in self.chain.members if member.uid in self.uplinks]

    @cached_property
    def other_nodes(self) -> list[str]:
        return [node for node in self.chain.nodes if node != self.node]

    @cached_property
    def _by_function(self) -> dict[str | None, list[Member]]:
        members: dict[str | None, list[Member]] = {None: list(self.chain.clients)}
        for instance in self.chain.instances:
            members.setdefault(instance.function, []).append(instance)
        return members

    @property
    def functions(self) -> list[str | None]:
        """Those that have instances, and None for the clients."""
        return list(self._by_function)

    def members_of(self, function: str | None) -> list[Member]:
        """The instances of a function in any state, or the clients."""
        return self._by_function.get(function, [])

    def local_of(self, function: str | None) -> list[Member]:
        return [member for member in self.members_of(function) if member.uid in self.uplinks]

    def other_nodes_of(self, function: str | None) -> list[str]:
        return sorted({member.node for member in self.members_of(function)} - {self.node})

    def is_reachable(self, member: Member) -> bool:
        return member.node != self.node or member.uid in self.uplinks

    def hop_into(self, function: str) -> Hop | None:
        return next((hop for hop in self.hops if hop.receiver == function), None)

    def hop_out_of(self, function: str | None) -> Hop | None:
        return next((hop for hop in self.hops if hop.sender == function), None)

    def port(self, member: Member, side: Side) -> str:
        return port_name(side, self.slots[member.uid])

    def pod_target(self, member: Member, side: Side) -> Target:
        slot = self.slots[member.uid]
        if member.node == self.node:
            return local_target(side, slot, self.uplinks[member.uid])
        return Target(_mark(slot, side), TUNNEL, tunnel_mac(side, member.uid), member.node)

    def node_target(self, node: str, side: int) -> Target:
        return Target(_mark(self.slots[node], side), TUNNEL, tunnel_mac(side, node), node)

    def agent_targets(self) -> Iterator[Target]:
        """The other nodes' agents, to which this one hands connections over."""
        return (self.node_target(node, Side.AGENT) for node in self.other_nodes)
