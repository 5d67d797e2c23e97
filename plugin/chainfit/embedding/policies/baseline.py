"""The greedy embedder of the SFC-GT method, which splits nothing by itself.

It is first fit over a ranking of hosts, kept as the yardstick. It costs one sort of the hosts.
"""

from collections.abc import Iterator

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.policies.greedy import embed_greedily
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.shape import Counts
from chainfit.shaping.traffic import Composition, serial


class Baseline(Policy):
    """Racks by free uplink, hosts by free CPU; the last host first, then its rack."""

    def counts(self, request: Request, composition: Composition) -> Counts:
        return {}

    def embed(self, request: Request) -> Embedding | None:
        ledger = request.ledger
        composition = serial(request.orders()[0])
        rack_of = ledger.rack_of
        ranked = np.lexsort((-ledger.free(CPU), rack_of, -_free_uplinks(request)[rack_of]))

        def ranking(partial: PartialPlacement, candidates: Candidates) -> Iterator[int]:
            possible = candidates.startable.copy()
            possible[list(candidates.existing)] = True
            hosts = ranked[possible[ranked]]
            for last in partial.hosts()[-1:]:
                yield last
                yield from hosts[rack_of[hosts] == rack_of[last]].tolist()
            yield from hosts.tolist()

        shape = request.shaper.shape(composition, self.counts(request, composition))
        return embed_greedily(request, shape, Router(ledger.network), ranking)


def _free_uplinks(request: Request) -> Vector:
    """For each rack, what its uplink has free in both directions together."""
    ledger = request.ledger
    network = request.ledger.network
    switch_of = ledger.substrate.switch_of
    free = np.full(int(ledger.rack_of.max(initial=0)) + 1, np.inf)
    for rack, host in enumerate(np.unique(ledger.rack_of, return_index=True)[1]):
        if network.is_tree and (name := ledger.hosts[host].rack):
            there_and_back = network.arcs_of((switch_of[name], switch_of[""], switch_of[name]))
            free[rack] = sum(network.free[network.arcs[arc].channel] for arc in there_and_back)
    return free
