"""Carries plans out through an adapter, for the command line and the controller alike.

`executor` takes the steps of one plan, each after a check from `checks`. It never plans: a step
that is out of date is handed back. The commands in `chains` and `hosts` then plan again at once,
and the controller does so in its next cycle.
"""

from chainfit.executor.chains import Outcome, apply, delete
from chainfit.executor.executor import Executor, Result
from chainfit.executor.hosts import Moved, apply_consolidation, apply_drain

__all__ = [
    "Executor",
    "Moved",
    "Outcome",
    "Result",
    "apply",
    "apply_consolidation",
    "apply_drain",
    "delete",
]
