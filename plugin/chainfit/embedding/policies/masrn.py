"""MASRN: spread load, by choosing hosts and paths that are under little stress.

It is the published greedy method. It costs a shortest-path search from each host that it chooses.
"""

import numpy as np

from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.policies.greedy import embed_greedily
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.quantity import CPU
from chainfit.shaping.traffic import serial

DELTA = 1.0
"""Keeps the most stressed link and host usable: one core, or one more flow of this chain's size."""


class Masrn(Policy):
    def embed(self, request: Request) -> Embedding | None:
        ledger = request.ledger
        network = request.ledger.network
        spec = request.chain.spec
        link_stress = np.array(network.carried, float)[network.arc_channels] / max(
            spec.bandwidth, 1
        )
        lengths = 1 / (link_stress.max(initial=0) + DELTA - link_stress)
        router = Router(network, lambda _: lengths)
        node_stress = (ledger.capacity(CPU) - ledger.free(CPU)) / 1000
        headroom = node_stress.max() + DELTA - node_stress
        exits = [places for point in spec.egress if (places := network.places(point.at))]

        def by_potential(partial: PartialPlacement, candidates: Candidates) -> list[int]:
            """The method gives each function a host of its own, so those in use come last."""
            distance = np.full(len(network.names), 1e-9)
            for places in (*([candidate.place] for candidate in partial.candidates), *exits):
                distance += np.min([router.distances(place, 0) for place in places], axis=0)
            potential = distance[: len(headroom)] / headroom
            taken = set(partial.hosts())
            return sorted(candidates.places(), key=lambda host: (host in taken, potential[host]))

        shape = request.shaper.shape(serial(request.orders()[0]), {})
        return embed_greedily(request, shape, router, by_potential)
