"""What the DAG-SFC policies have in common: the widest layers, and the cheapest paths."""

from chainfit.cluster.routing import Router
from chainfit.embedding.request import Request
from chainfit.shaping.layers import widest_layers
from chainfit.shaping.shape import Shape
from chainfit.shaping.traffic import serial


def layered_shape(request: Request) -> Shape | None:
    order = request.orders()[0]
    layered = request.ledger.platform.layers
    composition = widest_layers(request.chain.spec, order) if layered else serial(order)
    return request.shaper.shape(composition, {})


def cheapest_paths(request: Request) -> Router:
    """Among equally cheap paths, the one with the fewest hops."""
    network = request.ledger.network
    lengths = network.arc_prices + 1e-9 * (network.arc_prices.max(initial=0) or 1)
    return Router(network, lambda _: lengths)
