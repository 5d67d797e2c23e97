"""Gives a chain that the beam search could not place on a small network to the integer program.

The beam routes one link at a time, so on thin links an early path can block a later one. The
program has no such blind spot, but its cost is exponential at worst. It therefore gets one shape at
a time, the fewest instances first, and a fixed amount of work. OR-Tools loads only if it is needed.
"""

from dataclasses import replace
from itertools import islice

from chainfit.embedding.adaptive.beam import Beam
from chainfit.embedding.adaptive.packing import pack
from chainfit.embedding.adaptive.scoring import Scoring
from chainfit.embedding.embedding import Embedding
from chainfit.embedding.integer_program.choice import Choice
from chainfit.embedding.integer_program.shapes import all_shapes
from chainfit.embedding.request import Request
from chainfit.shaping.traffic import serial

MAX_PLACES = 24
"""The hosts and switches up to which a network counts as small."""
MAX_SHAPES = 64
MAX_VARIABLES = 30_000
"""In all shapes together. Building the program takes about a second for so many."""
WORK = 1.0
"""In the solver's deterministic time, so that a plan repeats. A unit is about a second."""


def solve(request: Request) -> Embedding | None:
    network = request.ledger.network
    if request.quick or request.previous or len(network.names) > MAX_PLACES:
        return None
    if _hosts_lack_room(request):
        return None
    scoring = Scoring(request)
    variables = 0
    work_left = WORK
    for shape in islice(all_shapes(request, request.compositions(), MAX_SHAPES), MAX_SHAPES):
        if not Beam(request, shape, scoring).might_fit():
            continue
        variables += len(shape.edges) * network.routable + len(shape.nodes) * len(request.hosts)
        if variables > MAX_VARIABLES or work_left <= 0:
            break
        from chainfit.embedding.integer_program.formulation import Formulation

        program = Formulation(request.ledger, pooled=False)
        program.model.add_exactly_one(program.add(request, [shape]))
        program.close()
        found, work = program.cheapest(min(work_left, WORK / 4))
        # The program counts a host as a whole, so its answer is checked against NUMA cells.
        if found and (checked := Choice(found[0][1]).on(request)):
            return checked.embedding()
        work_left -= work
    return None


def _hosts_lack_room(request: Request) -> bool:
    """Whether the chain surely fails whatever the links. Packing knows only new instances."""
    spec = request.chain.spec
    order_matters = spec.order == "flexible" and any(f.cpu is None for f in spec.functions)
    if request.ledger.offer_free or order_matters:
        return False
    order = request.orders()[0]
    if any(function.shared for function in order):  # those may need no new instance
        demands = request.shaper.demands(serial(order))
        order = tuple(f.model_copy(update={"cpu": cpu}) for f, cpu in demands if not f.shared)
        request = replace(request, chain=request.chain.with_spec(functions=order, balancer=None))
    return bool(order) and not pack(request, serial(order))
