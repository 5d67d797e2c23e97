"""The ways for an edited chain to stay as it runs."""

from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidates
from chainfit.embedding.partial_placement import Embedding, PartialPlacement
from chainfit.embedding.request import Request
from chainfit.shaping.layers import may_be_layer
from chainfit.shaping.orders import Order, is_allowed
from chainfit.shaping.traffic import Composition, composition_of


def running_order(request: Request) -> Order | None:
    """The best order, with the functions that run in their present sequence, if that is allowed."""
    assert request.previous is not None
    spec, best = request.chain.spec, request.orders()[0]
    sequence = [name for stage in request.previous.stages for name in stage]
    staying = iter(
        sorted((f for f in best if f.name in sequence), key=lambda f: sequence.index(f.name))
    )
    order = tuple(next(staying) if f.name in sequence else f for f in best)
    return order if is_allowed(order) and (spec.order == "flexible" or order == best) else None


def running_composition(request: Request) -> Composition | None:
    """The present stages, if the edited chain still allows them."""
    assert request.previous is not None
    spec, stages, order = request.chain.spec, request.previous.stages, running_order(request)
    if order is None or [f.name for f in order] != [name for stage in stages for name in stage]:
        return None
    composition = composition_of(spec, stages)
    layers = [stage for stage in composition if len(stage) > 1]
    expressible = request.ledger.platform.layers or not layers
    return composition if expressible and all(may_be_layer(spec, s) for s in layers) else None


def as_it_runs(request: Request) -> Embedding | None:
    """Every instance and path as it is, if that serves. A search might miss it, or not bother."""
    previous, composition = request.previous, running_composition(request)
    assert previous is not None
    counts = {f.name: len(previous.instances_of(f.name)) for f in request.chain.spec.functions}
    if composition is None or not all(
        f.min_instances <= counts[f.name] <= f.most_instances for f in request.chain.spec.functions
    ):
        return None
    shape, network = request.shaper.shape(composition, counts), request.ledger.network
    if shape is None or len(shape.edges) != len(previous.links):
        return None
    paths = dict(zip(shape.edges, (link.path for link in previous.links), strict=True))
    place_of: dict[int, str] = {}
    for edge, path in paths.items():
        ends = place_of.setdefault(edge.source, path[0]), place_of.setdefault(edge.target, path[-1])
        if ends != (path[0], path[-1]) or not network.has_path(path):
            return None
    partial: PartialPlacement | None = PartialPlacement(request, shape)
    for i, (node, edges) in enumerate(zip(shape.nodes, shape.edges_into(), strict=True)):
        candidates, old = Candidates(request, shape, node), request.former_instance(node)
        there = candidates.existing.get(
            network.index.get(place_of.get(i, old.host if old else ""), -1), []
        )
        same = (
            b for b in there if not b.disruption and (not b.pool or (old and b.pool == old.name))
        )
        if partial is None or (candidate := next(same, None)) is None:
            return None
        partial = partial.extended(candidate, Router(network), [paths[edge] for edge in edges])
    return partial.embedding() if partial else None
