"""The ways for an edited chain to stay as it runs."""

from collections.abc import Mapping

from chainfit.cluster.network import Path
from chainfit.cluster.routing import Router
from chainfit.embedding.candidates import Candidate, Candidates
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.partial_placement import PartialPlacement
from chainfit.embedding.request import Request
from chainfit.model.placement import Placement
from chainfit.shaping.layers import may_be_layer
from chainfit.shaping.orders import Order, is_allowed
from chainfit.shaping.shape import Edge, Node, Shape
from chainfit.shaping.traffic import Composition, composition_of


def running_order(request: Request) -> Order | None:
    """The best order, with the functions that run in their present sequence, if that is allowed."""
    assert request.previous is not None
    spec = request.chain.spec
    best = request.orders()[0]
    sequence = [name for stage in request.previous.stages for name in stage]
    staying = iter(
        sorted((f for f in best if f.name in sequence), key=lambda f: sequence.index(f.name))
    )
    order = tuple(next(staying) if f.name in sequence else f for f in best)
    return order if is_allowed(order) and (spec.order == "flexible" or order == best) else None


def running_composition(request: Request) -> Composition | None:
    """The present stages, if the edited chain still allows them."""
    assert request.previous is not None
    spec = request.chain.spec
    stages = request.previous.stages
    order = running_order(request)
    if order is None or [f.name for f in order] != [name for stage in stages for name in stage]:
        return None
    composition = composition_of(spec, stages)
    layers = [stage for stage in composition if len(stage) > 1]
    expressible = request.ledger.platform.layers or not layers
    return composition if expressible and all(may_be_layer(spec, s) for s in layers) else None


def as_it_runs(request: Request) -> Embedding | None:
    """Every instance and path as it is, if that serves. A search might miss it, or not bother."""
    previous = request.previous
    assert previous is not None
    shape = _running_shape(request, previous)
    if shape is None or len(shape.edges) != len(previous.links):
        return None
    network = request.ledger.network
    paths = dict(zip(shape.edges, (link.path for link in previous.links), strict=True))
    place_of = _places(paths)
    if place_of is None or not all(map(network.has_path, paths.values())):
        return None
    router = Router(network)
    partial: PartialPlacement | None = PartialPlacement(request, shape)
    for i, (node, edges) in enumerate(zip(shape.nodes, shape.edges_into(), strict=True)):
        candidate = _undisturbed(request, shape, node, place_of.get(i))
        if partial is None or candidate is None:
            return None
        partial = partial.extended(candidate, router, [paths[edge] for edge in edges])
    return partial.embedding() if partial else None


def _running_shape(request: Request, previous: Placement) -> Shape | None:
    """The edited chain with the running stages and counts, if it allows those."""
    functions = request.chain.spec.functions
    counts = {function.name: len(previous.instances_of(function.name)) for function in functions}
    composition = running_composition(request)
    allowed = all(f.min_instances <= counts[f.name] <= f.most_instances for f in functions)
    return request.shaper.shape(composition, counts) if composition and allowed else None


def _places(paths: Mapping[Edge, Path]) -> dict[int, str] | None:
    """Where the paths put each node. None if two of them disagree."""
    place_of: dict[int, str] = {}
    for edge, path in paths.items():
        for node, place in ((edge.source, path[0]), (edge.target, path[-1])):
            if place_of.setdefault(node, place) != place:
                return None
    return place_of


def _undisturbed(request: Request, shape: Shape, node: Node, place: str | None) -> Candidate | None:
    """The running instance or end point, if it can serve as `node`. A lone instance has no path."""
    old = request.former_instance(node)
    index = request.ledger.network.index.get(place or (old.host if old else ""), -1)
    for candidate in Candidates(request, shape, node).existing.get(index, ()):
        if not candidate.disruption and candidate.pool in ("", old and old.name):
            return candidate
    return None
