"""Plans the migrations that empty hosts."""

from chainfit.consolidation.planning import consolidate, drain, replenish

__all__ = ["consolidate", "drain", "replenish"]
