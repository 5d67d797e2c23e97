"""What an embedding does to instances that run. To be asked before it is booked."""

from chainfit.embedding.draft import Embedding
from chainfit.embedding.pools import Pool
from chainfit.embedding.request import Request
from chainfit.model.quantity import Resources


def restarted(request: Request, embedding: Embedding) -> tuple[str, ...]:
    """Those that a new copy replaces."""
    if not (request.previous or request.ledger.pools):
        return ()
    resized, found = _resized_pools(request, embedding), []
    for node, berth in zip(embedding.shape.nodes, embedding.berths, strict=True):
        old = request.former_instance(node)
        if berth.pool in resized:
            found.append(berth.pool)
        elif berth.kind == "start" and old and old.name == node.name and node.load is None:
            found.append(node.name)
    return tuple(found)


def retired(request: Request, embedding: Embedding) -> list[tuple[str, Resources]]:
    """The hosts and sizes of the old copies that run until their successors do.

    A plan may be applied all at once, so they keep their room for the rest of it.
    """
    ledger, namespace = request.ledger, request.chain.key.namespace
    if ledger.platform.changes == "in-place":
        return []
    placed = zip(embedding.shape.nodes, embedding.berths, strict=True)
    staying = {berth.pool or node.name for node, berth in placed if berth.kind in ("keep", "join")}
    leaving = [
        (instance.host, instance.resources)
        for instance in (request.previous.instances if request.previous else ())
        if instance.name not in staying
        and not (instance.shared and len(ledger.pools[namespace, instance.name].members) > 1)
    ]
    return [(p.host, p.resources) for p in _resized_pools(request, embedding).values()] + leaving


def _resized_pools(request: Request, embedding: Embedding) -> dict[str, Pool]:
    ledger, namespace = request.ledger, request.chain.key.namespace
    return {
        berth.pool: pool
        for berth in embedding.berths
        if ledger.platform.changes == "surge"
        and (pool := ledger.pools.get((namespace, berth.pool)))
        and pool.resources != berth.resources
        and (namespace, berth.pool) not in ledger.unstarted
    }
