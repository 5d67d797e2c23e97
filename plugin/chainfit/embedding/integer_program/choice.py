"""A solution apart from any ledger, so that a batch can be booked one chain at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request


class Choice(NamedTuple):
    embedding: Embedding
    pooled: bool = False
    """Its shared functions join whatever instance their host has by the time it is booked."""

    def on(self, request: Request) -> PartialPlacement | None:
        """Checked against the ledger as it is now."""
        shape = self.embedding.shape
        router = Router(request.ledger.network)
        paths = iter(self.embedding.paths)
        partial: PartialPlacement | None = PartialPlacement(request, shape)
        for node, wanted, edges in zip(
            shape.nodes, self.embedding.candidates, shape.edges_into(), strict=True
        ):
            candidate = self._like(wanted, Candidates(request, shape, node).at(wanted.place))
            if partial is None or candidate is None:
                return None
            partial = partial.extended(candidate, router, [next(paths) for _ in edges])
        return partial

    def _like(self, wanted: Candidate, available: Sequence[Candidate]) -> Candidate | None:
        if self.pooled and wanted.kind != "rent":
            return next((candidate for candidate in available if candidate.kind != "rent"), None)
        return next((b for b in available if (b.kind, b.pool) == (wanted.kind, wanted.pool)), None)
