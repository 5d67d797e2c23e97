"""The loop that the one-pass policies share: each node goes to the first place that works."""

from collections.abc import Callable, Iterable

from chainfit.embedding.berths import Berths
from chainfit.embedding.draft import Draft, Embedding
from chainfit.embedding.request import Request
from chainfit.embedding.routing import Router
from chainfit.shaping.shape import Shape

Ranking = Callable[[Draft, Berths], Iterable[int]]
"""The places to try for the next instance, best first."""


def embed_greedily(
    request: Request, shape: Shape | None, router: Router, ranking: Ranking
) -> Embedding | None:
    """End points with a choice of places take the first from which the chain can be completed."""
    if shape is None:
        return None
    options = [Berths(request, shape, node) for node in shape.nodes]
    starts = [Draft(request, shape)]
    if shape.nodes[0].role == "end":
        entries = options[0].at
        starts = [
            d for p in options[0].places() if (d := starts[0].extended(entries(p)[0], router))
        ]
    for start in starts:
        draft: Draft | None = start
        while draft and not draft.complete:
            draft = _first_that_works(draft, options[len(draft.berths)], router, ranking)
        if draft:
            return draft.embedding()
    return None


def _first_that_works(
    draft: Draft, berths: Berths, router: Router, ranking: Ranking
) -> Draft | None:
    if berths.node.role == "end":
        exits = (draft.extended(berths.at(place)[0], router) for place in berths.places())
        return min(filter(None, exits), key=lambda done: done.length, default=None)
    for place in ranking(draft, berths):
        for berth in sorted(berths.at(place), key=lambda berth: berth.price):
            if extended := draft.extended(berth, router):
                return extended
    return None
