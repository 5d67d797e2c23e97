"""The one way from a snapshot to decisions: for the dry run, the controller and the simulator."""

from chainfit.planner.planner import Planner, plan
from chainfit.planner.question import Answer, Question

__all__ = ["Answer", "Planner", "Question", "plan"]
