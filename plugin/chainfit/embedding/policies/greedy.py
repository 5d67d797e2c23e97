"""The loop that the one-pass policies share: each node goes to the first place that works.

It never goes back, so it checks at most every host once for each node. The partial placement holds
all rules, and a policy needs to know none of them.
"""

from collections.abc import Callable, Iterable

from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.shaping.shape import Shape

Ranking = Callable[[PartialPlacement, Candidates], Iterable[int]]
"""The places to try for the next instance, best first."""


def embed_greedily(
    request: Request, shape: Shape | None, router: Router, ranking: Ranking
) -> Embedding | None:
    """End points with a choice of places take the first from which the chain can be completed."""
    if shape is None:
        return None
    options = [Candidates(request, shape, node) for node in shape.nodes]
    starts = [PartialPlacement(request, shape)]
    if shape.nodes[0].role == "end":
        entries = options[0].at
        starts = [
            d for p in options[0].places() if (d := starts[0].extended(entries(p)[0], router))
        ]
    for start in starts:
        partial: PartialPlacement | None = start
        while partial and not partial.complete:
            partial = _first_that_works(partial, options[len(partial.candidates)], router, ranking)
        if partial:
            return partial.embedding()
    return None


def _first_that_works(
    partial: PartialPlacement, candidates: Candidates, router: Router, ranking: Ranking
) -> PartialPlacement | None:
    if candidates.node.role == "end":
        exits = (partial.extended(candidates.at(place)[0], router) for place in candidates.places())
        return min(filter(None, exits), key=lambda done: done.length, default=None)
    for place in ranking(partial, candidates):
        for candidate in sorted(candidates.at(place), key=lambda candidate: candidate.price):
            if extended := partial.extended(candidate, router):
                return extended
    return None
