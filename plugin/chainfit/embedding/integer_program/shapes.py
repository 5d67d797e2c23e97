"""Every shape that a new chain may take, for the searches that try them all."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice, product

from chainfit.embedding.counts import finer_counts
from chainfit.embedding.request import Request
from chainfit.shaping.shape import Shape
from chainfit.shaping.traffic import Composition


def _allowed_counts(request: Request) -> dict[str, range]:
    functions = request.chain.spec.functions
    return {f.name: range(f.min_instances, f.most_instances + 1) for f in functions}


def has_more_counts_than(request: Request, most: int) -> bool:
    return math.prod(map(len, _allowed_counts(request).values())) > most


def all_shapes(request: Request, compositions: Sequence[Composition], most: int) -> Iterator[Shape]:
    """The fewest instances first. Stops after more than `most` ways to choose the counts."""
    allowed = _allowed_counts(request)
    least = {name: counts[0] for name, counts in allowed.items()}
    if has_more_counts_than(request, most):
        every = [least, *islice(finer_counts(request, least), most)]
    else:
        every = [dict(zip(allowed, counts, strict=True)) for counts in product(*allowed.values())]
    every.sort(key=lambda counts: sum(counts.values()))
    for counts, composition in product(every, compositions):
        if shape := request.shaper.shape(composition, counts):
            yield shape
