"""The one way from a snapshot and chains to a plan: for dry run, controller and simulator."""

from chainfit.planner.session import Planner, plan

__all__ = ["Planner", "plan"]
