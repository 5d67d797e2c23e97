"""Chooses the hosts to empty, and asks the planner to empty them."""

from chainfit.consolidation.draining import drain, evacuate
from chainfit.consolidation.planning import consolidate, replenish

__all__ = ["consolidate", "drain", "evacuate", "replenish"]
