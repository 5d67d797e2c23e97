"""Plans the migrations that empty hosts."""

from chainfit.consolidation.planning import consolidate, drain, evacuate, replenish

__all__ = ["consolidate", "drain", "evacuate", "replenish"]
