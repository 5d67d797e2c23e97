"""MINV and RANV choose hosts without regard to the network, then join them by cheapest paths.

They are the published yardsticks for BBE, and cost a shortest-path search for each link.
"""

import random

from chainfit.embedding.candidates import Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.policies.greedy import embed_greedily
from chainfit.embedding.policies.layered import cheapest_paths, layered_shape
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request


class Minv(Policy):
    def embed(self, request: Request) -> Embedding | None:
        def cheapest_first(_: PartialPlacement, candidates: Candidates) -> list[int]:
            return sorted(candidates.places(), key=lambda p: min(b.price for b in candidates.at(p)))

        return embed_greedily(
            request, layered_shape(request), cheapest_paths(request), cheapest_first
        )


class Ranv(Policy):
    def embed(self, request: Request) -> Embedding | None:
        chance = random.Random(f"{request.settings.seed} {request.chain.key}")

        def shuffled(_: PartialPlacement, candidates: Candidates) -> list[int]:
            places = candidates.places()
            return chance.sample(places, len(places))

        return embed_greedily(request, layered_shape(request), cheapest_paths(request), shuffled)
