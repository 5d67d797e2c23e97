"""What an embedding does to instances that run. To be asked before it is booked."""

from chainfit.cluster.pools import Pool
from chainfit.embedding.partial_placement import Embedding
from chainfit.embedding.request import Request
from chainfit.model.quantity import Resources


def restarted(request: Request, embedding: Embedding) -> tuple[str, ...]:
    """Those that a new copy replaces."""
    if not (request.previous or request.ledger.pools):
        return ()
    resized, found = _resized_pools(request, embedding), []
    for node, candidate in zip(embedding.shape.nodes, embedding.candidates, strict=True):
        old = request.former_instance(node)
        if candidate.pool in resized:
            found.append(candidate.pool)
        elif candidate.kind == "start" and old and old.name == node.name and node.load is None:
            found.append(node.name)
    return tuple(found)


def retired(request: Request, embedding: Embedding) -> list[tuple[str, Resources]]:
    """The hosts and sizes of the old copies that run until their successors do.

    A plan may be applied all at once, so they keep their room for the rest of it.
    """
    ledger, namespace = request.ledger, request.chain.key.namespace
    if ledger.platform.changes == "in-place":
        return []
    placed = zip(embedding.shape.nodes, embedding.candidates, strict=True)
    staying = {
        candidate.pool or node.name
        for node, candidate in placed
        if candidate.kind in ("keep", "join")
    }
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
        candidate.pool: pool
        for candidate in embedding.candidates
        if ledger.platform.changes == "surge"
        and (pool := ledger.pools.get((namespace, candidate.pool)))
        and pool.resources != candidate.resources
        and (namespace, candidate.pool) not in ledger.unstarted
    }
