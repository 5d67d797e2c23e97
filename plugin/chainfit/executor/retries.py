"""How often a command plans again after the platform has turned a step down."""

from collections import Counter
from collections.abc import Hashable

from chainfit.adapter import HostRefusedError
from chainfit.errors import PlatformError, StalePlanError

MOST_RACES = 3
"""Times that the cluster may change under one step."""
MOST_REFUSALS = 10
"""Each refusal rules a host out, so trying again is progress, and more tries are worth it."""


class Retries:
    def __init__(self) -> None:
        self._failures = Counter[tuple[Hashable, bool]]()

    def allow(self, subject: Hashable, error: PlatformError) -> bool:
        """Counts a failure of the subject, and says whether to plan it again."""
        refused = isinstance(error, HostRefusedError)
        self._failures[subject, refused] += 1
        most = MOST_REFUSALS if refused else MOST_RACES
        return isinstance(error, StalePlanError) and self._failures[subject, refused] < most
