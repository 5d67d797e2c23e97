"""Emptying hosts with migrations: planning them as values, then carrying them out."""

from chainfit.consolidation.execution import Moved, carry_out
from chainfit.consolidation.planning import consolidate, drain, replenish

__all__ = ["Moved", "carry_out", "consolidate", "drain", "replenish"]
