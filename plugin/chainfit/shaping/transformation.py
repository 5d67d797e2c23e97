"""SFC-GT: the instance counts that minimise (1 − φ)·C − F.

Every term depends on one count or on two neighbours' counts, so dynamic programming along the chain
gives the exact optimum, and the exact maxima that normalise the terms.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from chainfit.model.methods import SfcGtSettings


class Splittable(NamedTuple):
    least: int
    most: int
    stateful: bool
    balancer_cpu: int
    """Of a balancer that would stand before it."""


Term = Callable[[int, int, int], float]
"""What function i adds, given the count before it (0 for the first) and its own."""


def _minimise(ranges: Sequence[range], term: Term) -> tuple[float, tuple[int, ...]]:
    """The least sum, and its counts. Ties go to fewer instances."""
    best: dict[int, tuple[float, int, tuple[int, ...]]] = {0: (0.0, 0, ())}
    for i, counts in enumerate(ranges):
        best = {
            count: min(
                (
                    (cost + term(i, before, count), total + count, (*chosen, count))
                    for before, (cost, total, chosen) in best.items()
                ),
                key=_ranking,
            )
            for count in counts
        }
    cost, _, chosen = min(best.values(), key=_ranking)
    return cost, chosen


def _ranking(option: tuple[float, int, tuple[int, ...]]) -> tuple[float, int]:
    return round(option[0], 11), option[1]


def _balanced(before: int, count: int) -> bool:
    return count > 1 and count != before


def _extra_edges(_: int, before: int, count: int) -> int:
    edges = before + count if _balanced(before, count) else before
    return edges - (before > 0)


def transform(functions: Sequence[Splittable], phi: float, weights: SfcGtSettings) -> list[int]:
    """The denominators range over all counts from one up, so raising `least` leaves them alone."""
    everything = [range(1, function.most + 1) for function in functions]

    def balancer_cpu(i: int, before: int, count: int) -> int:
        return functions[i].balancer_cpu * _balanced(before, count)

    def per_unit(weight: float, term: Term) -> float:
        largest = -_minimise(everything, lambda *arguments: -term(*arguments))[0]
        return weight / largest if largest else 0

    per_cpu = per_unit(weights.balancers, balancer_cpu)
    per_edge = per_unit(weights.rules, _extra_edges)
    per_copy = per_unit(weights.state, lambda i, _, count: functions[i].stateful * (count - 1))
    per_instance = per_unit(phi, lambda _, __, count: count - 1)

    def objective(i: int, before: int, count: int) -> float:
        complexity = (
            per_cpu * balancer_cpu(i, before, count)
            + per_edge * _extra_edges(i, before, count)
            + per_copy * functions[i].stateful * (count - 1)
        )
        return (1 - phi) * complexity - per_instance * (count - 1)

    allowed = [range(function.least, function.most + 1) for function in functions]
    return list(_minimise(allowed, objective)[1])
