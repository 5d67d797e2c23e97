"""What the parts of the integer program have in common."""

from dataclasses import dataclass, field
from typing import Any

from ortools.sat.python.cp_model import IntVar, LinearExpr

from chainfit.embedding.candidates import Candidate
from chainfit.embedding.request import Request
from chainfit.shaping.shape import Shape

Terms = list[tuple[Any, Any]]
"""Pairs of a coefficient and a variable."""


def total(terms: Terms) -> LinearExpr:
    return LinearExpr.weighted_sum([v for _, v in terms], [c for c, _ in terms])


@dataclass
class Option:
    """One shape of one chain, and its variables."""

    request: Request
    shape: Shape
    chosen: IntVar
    candidates: list[list[tuple[Candidate, IntVar]]] = field(default_factory=list)
    """For each node, its candidates and whether each is used."""
    arcs: list[dict[int, IntVar]] = field(default_factory=list)
    """For each edge, the arcs that it could cross and whether it does."""
