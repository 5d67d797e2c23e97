"""The default policy. It asks the fast search first, and the general one if that does not serve."""

from dataclasses import replace

from chainfit.embedding.adaptive import fast, last_resort
from chainfit.embedding.adaptive.racks import ends_are_cut_off
from chainfit.embedding.adaptive.search import ShapeSearch, is_small
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.embedding.reuse import as_it_runs

MORE_ORDERS = 5
"""Before a flexible chain is rejected, this many times `maxOrders` orders are tried."""


class Adaptive(Policy):
    splits = True

    def __init__(self, last_resort: bool = True) -> None:
        """Without `last_resort`, the integer program is never asked."""
        self._has_last_resort = last_resort

    def embed(self, request: Request) -> Embedding | None:
        if request.previous and (kept := as_it_runs(request)):
            return kept
        found = None
        if fast.suits(request):
            if ends_are_cut_off(request.ledger.network, request.chain.spec):
                return None
            search = fast.FastSearch(request)
            found = search.run()
            if found and not _may_be_cheaper(request, found):
                return found
            may_join = any(function.shared for function in request.chain.spec.functions)
            if not (search.hosts_have_room or (may_join and request.ledger.pools)):
                return None
            if search.limits_bind and not (found or is_small(request.ledger.network)):
                return ShapeSearch(request).run_once()
        found = ShapeSearch(request).run() or found or _in_other_orders(request)
        return found or (last_resort.solve(request) if self._has_last_resort else None)


def _may_be_cheaper(request: Request, found: Embedding) -> bool:
    """The fast search ignores the prices of links, so its answer stands only if it pays none."""
    network = request.ledger.network
    return network.priced and any(arc.price for arc, _ in network.crossings(found.links()))


def _in_other_orders(request: Request) -> Embedding | None:
    """Orders that carry more traffic are better than a rejection."""
    limit = request.settings.max_orders
    if request.chain.spec.order == "fixed" or request.quick or limit == 1:
        return None
    settings = request.settings.model_copy(update={"max_orders": MORE_ORDERS * limit})
    return ShapeSearch(replace(request, settings=settings, quick=True)).run()
