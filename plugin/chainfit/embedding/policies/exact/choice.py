"""A solution apart from any ledger, so that a batch can be booked one chain at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from chainfit.embedding.berths import Berth, Berths
from chainfit.embedding.draft import Draft, Embedding
from chainfit.embedding.request import Request
from chainfit.embedding.routing import Router


class Choice(NamedTuple):
    embedding: Embedding
    pooled: bool = False
    """Its shared functions join whatever instance their host has by the time it is booked."""

    def on(self, request: Request) -> Draft | None:
        """Checked against the ledger as it is now."""
        shape, router = self.embedding.shape, Router(request.ledger.network)
        paths = iter(self.embedding.paths)
        draft: Draft | None = Draft(request, shape)
        for node, wanted, edges in zip(
            shape.nodes, self.embedding.berths, shape.edges_into(), strict=True
        ):
            berth = self._like(wanted, Berths(request, shape, node).at(wanted.place))
            if draft is None or berth is None:
                return None
            draft = draft.extended(berth, router, [next(paths) for _ in edges])
        return draft

    def _like(self, wanted: Berth, available: Sequence[Berth]) -> Berth | None:
        if self.pooled and wanted.kind != "rent":
            return next((berth for berth in available if berth.kind != "rent"), None)
        return next((b for b in available if (b.kind, b.pool) == (wanted.kind, wanted.pool)), None)
