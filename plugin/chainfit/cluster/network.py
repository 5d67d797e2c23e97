"""The physical network as directed arcs, and the bandwidth left on them.

Arcs draw on channels. The two arcs of a half-duplex link share one. Channels 2h and 2h + 1 are the
outgoing and incoming port of host h: its arcs to its rack, or on a graph two extra arcs that only
traffic beginning or ending there crosses.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chainfit.model.placement import Link
from chainfit.model.substrate import Substrate

Path = tuple[str, ...]
Vector = NDArray[np.float64]
Mask = NDArray[np.bool_]


class Arc(NamedTuple):
    tail: int
    head: int
    channel: int
    delay: int = 0
    price: float = 0


class Network:
    def __init__(self, substrate: Substrate) -> None:
        self.substrate = substrate
        self.is_tree = not substrate.wires
        self.names = [host.name for host in substrate.hosts]
        """Hosts in the substrate's order, then switches."""
        self.index = {name: i for i, name in enumerate(self.names)}
        self.down = {host.name for host in substrate.hosts if host.down}
        self.arcs: list[Arc] = []
        self._arc_between: dict[tuple[str, str], int] = {}
        self.channel_ends = [e for name in self.names for e in ((name, ""), ("", name))]
        """Where each channel leads from and to. A port has only its host's end."""
        self._limits = [host.bandwidth for host in substrate.hosts for _ in range(2)]
        if self.is_tree:
            self._join_racks()
        else:
            self._join_wires()
        self.routable = len(self.arcs)
        """Arcs past this one are the ports of a graph's hosts."""
        self.cut = np.zeros(self.routable, bool)
        """The arcs of hosts on a graph that have failed since the network was built."""
        if not self.is_tree:
            self.arcs += [Arc(c // 2, c // 2, c) for c in range(2 * len(substrate.hosts))]
        self.capacity = np.array([math.inf if bps is None else bps for bps in self._limits], float)
        self.free = self.capacity.copy()
        self.carried = [0] * len(self.capacity)
        """Kept beside `free`, which cannot tell it where a channel is unlimited."""
        self.priced = any(arc.price for arc in self.arcs)
        self.has_delay = any(arc.delay for arc in self.arcs)

    def _channel(self, a: str, b: str, bps: int | None) -> int:
        self.channel_ends.append((a, b))
        self._limits.append(bps)
        return len(self._limits) - 1

    def _join(self, a: str, b: str, channels: tuple[int, int], delay: int, price: float) -> None:
        for name in (a, b):
            if self.index.setdefault(name, len(self.names)) == len(self.names):
                self.names.append(name)
        for (tail, head), channel in zip(((a, b), (b, a)), channels, strict=True):
            self._arc_between[tail, head] = len(self.arcs)
            self.arcs.append(Arc(self.index[tail], self.index[head], channel, delay, price))

    def _join_racks(self) -> None:
        switch_of = self.substrate.switch_of
        core = switch_of[""]
        self._ancestors: dict[str, Path] = {core: (core,)}
        for i, host in enumerate(self.substrate.hosts):
            switch = switch_of[host.rack]
            self._join(host.name, switch, (2 * i, 2 * i + 1), 0, 0)
            self._ancestors[host.name] = (host.name, switch, core)[: 3 if host.rack else 2]
        for rack in self.substrate.rack_named.values():
            switch = switch_of[rack.name]
            both = (
                self._channel(switch, core, rack.uplink),
                self._channel(core, switch, rack.uplink),
            )
            self._join(switch, core, both, rack.delay, rack.price)
            self._ancestors[switch] = (switch, core)

    def _join_wires(self) -> None:
        for wire in self.substrate.wires:
            if wire.a in self.down or wire.b in self.down:
                continue
            forward = self._channel(wire.a, wire.b, wire.forward)
            reverse = forward if wire.half_duplex else self._channel(wire.b, wire.a, wire.reverse)
            self._join(wire.a, wire.b, (forward, reverse), wire.delay, wire.price)

    def set_down(self, host: str, down: bool) -> None:
        """On a graph its arcs are cut meanwhile. What is booked on them stays booked."""
        if down:
            self.down.add(host)
        else:
            self.down.discard(host)
        if not self.is_tree:
            failed = [self.index[name] for name in self.down]
            self.cut = np.isin(self._arc_ends[:, 0], failed) | np.isin(self._arc_ends[:, 1], failed)

    def uses_cut_arcs(self) -> bool:
        return any(self.carried[channel] for channel in self.arc_channels[self.cut])

    def tree_path(self, a: str, b: str) -> Path:
        if a == b:
            return (a,)
        up = self._ancestors[a]
        down = self._ancestors[b]
        if len(up) > 1 and len(down) > 1 and up[-2] == down[-2]:
            return (*up[:-1], *down[-3::-1])
        return (*up, *down[-2::-1])

    def arcs_of(self, path: Path) -> list[int]:
        """Raises KeyError if the network has no such path."""
        arcs = [self._arc_between[hop] for hop in pairwise(path)]
        if arcs and not self.is_tree:
            ports = (2 * self.index[path[0]], 2 * self.index[path[-1]] + 1)
            arcs += [self.routable + p for p in ports if self.routable + p < len(self.arcs)]
        return arcs

    def has_path(self, path: Path) -> bool:
        if len(path) > 1 and not (self.is_tree or self.down.isdisjoint(path)):
            return False
        return path[0] in self.index and all(hop in self._arc_between for hop in pairwise(path))

    def crossings(self, links: Iterable[Link]) -> list[tuple[Arc, int]]:
        """Each arc that the links cross, with the traffic they add to it."""
        arcs = self.arcs
        crossed: list[tuple[Arc, int]] = []
        copies: dict[tuple[str, int], int] = {}
        for source, _, bps, path, multicast, reply in links:
            if len(path) == 1:
                continue
            for arc in self.arcs_of(path[::-1]) if reply else ():
                crossed.append((arcs[arc], reply))
            for arc in self.arcs_of(path):
                unpaid = bps
                if multicast:
                    paid = copies.get((source, arc), 0)
                    copies[source, arc] = max(paid, bps)
                    unpaid = max(bps - paid, 0)
                crossed.append((arcs[arc], unpaid))
        return crossed

    def carry(self, links: Iterable[Link], sign: int = 1) -> None:
        free = self.free.data  # far quicker than the array for single items
        for arc, bps in self.crossings(links):
            free[arc.channel] -= sign * bps
            self.carried[arc.channel] += sign * bps

    def has_room_for(self, links: Iterable[Link]) -> bool:
        needed: dict[int, int] = {}
        for arc, bps in self.crossings(links):
            needed[arc.channel] = needed.get(arc.channel, 0) + bps
        return all(bps <= self.free[channel] or not bps for channel, bps in needed.items())

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Lifts all limits on bandwidth for a while, to find out whether they are what binds."""
        free = self.free
        self.free = np.full(len(free), math.inf)
        try:
            yield
        finally:
            self.free = free

    def places(self, names: Iterable[str]) -> list[int]:
        """Where traffic can enter or leave. On a graph, a rack stands for any of its hosts."""
        found = []
        for name in names:
            if name in self.index:
                found.append(self.index[name])
            else:
                found += [i for i, host in enumerate(self.substrate.hosts) if host.rack == name]
        return sorted({place for place in found if self.names[place] not in self.down})

    @cached_property
    def _arc_ends(self) -> NDArray[np.intp]:
        ends = [(arc.tail, arc.head) for arc in self.arcs[: self.routable]]
        return np.array(ends, np.intp).reshape(-1, 2)

    @cached_property
    def arc_channels(self) -> NDArray[np.intp]:
        return np.array([arc.channel for arc in self.arcs[: self.routable]], np.intp)

    @cached_property
    def reverse_channels(self) -> NDArray[np.intp]:
        """For each arc, the channel of the arc that leads back. The two are added as a pair."""
        return self.arc_channels.reshape(-1, 2)[:, ::-1].ravel()

    @cached_property
    def arc_prices(self) -> Vector:
        return np.array([arc.price for arc in self.arcs[: self.routable]], float)

    @cached_property
    def arc_delays(self) -> Vector:
        return np.array([arc.delay for arc in self.arcs[: self.routable]], float)
