"""What the fast search needs to know of a network of racks, where two places have one path."""

import math
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Network
from chainfit.model.chain import ChainSpec

NO_RACK = -1
SAME_PLACE, SAME_RACK, OTHER_RACK = range(3)


class Racks(NamedTuple):
    of_place: list[int]
    """The rack of each host and switch. The core switch is in none, unless hosts hang on it."""
    of_host: NDArray[np.intp]

    def distance(self, a: int, b: int) -> int:
        if a == b:
            return SAME_PLACE
        return SAME_RACK if self.of_place[a] == self.of_place[b] else OTHER_RACK

    def distances(self, places: list[int]) -> NDArray[np.intp]:
        """From each host to the nearest of these places."""
        distances = np.full(len(self.of_host), OTHER_RACK)
        for rack in {self.of_place[place] for place in places}:
            distances[self.of_host == rack] = SAME_RACK
        distances[[place for place in places if place < len(distances)]] = SAME_PLACE
        return distances


_RACKS: WeakKeyDictionary[Ledger, Racks] = WeakKeyDictionary()


def racks_of(ledger: Ledger) -> Racks:
    if ledger not in _RACKS:
        of_host = ledger.rack_of.tolist()
        switch_of = ledger.substrate.switch_of
        hosts = zip(ledger.hosts, of_host, strict=True)
        of_switch = {switch_of[host.rack]: rack for host, rack in hosts}
        switches = ledger.network.names[len(of_host) :]
        of_place = of_host + [of_switch.get(name, NO_RACK) for name in switches]
        _RACKS[ledger] = Racks(of_place, ledger.rack_of)
    return _RACKS[ledger]


def ends_are_cut_off(network: Network, spec: ChainSpec) -> bool:
    """Whether no placement can work, because the path from the ingress to an egress is too full.

    Wherever the instances are, their traffic crosses every arc of that path at some stage.
    """
    if not (spec.ingress and spec.egress):
        return False
    stated = (f.bandwidth for f in spec.functions if f.bandwidth is not None)
    least = min([spec.bandwidth, *stated]) * math.prod(
        min(f.traffic_ratio, 1) for f in spec.functions
    )

    def carries(entry: int, exit_: int, bps: float) -> bool:
        path = network.tree_path(network.names[entry], network.names[exit_])
        channels = (network.arcs[arc].channel for arc in network.arcs_of(path))
        return all(int(bps) <= max(network.free[channel], 0) for channel in channels)

    entries = network.places(spec.ingress.at)
    return not all(
        any(carries(*ends, least * share) for ends in product(entries, network.places(point.at)))
        for point, share in zip(spec.egress, spec.egress_shares(), strict=True)
    )
