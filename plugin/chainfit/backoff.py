"""How long to wait before trying again: exponential backoff with jitter."""

import random

LONGEST_PAUSE = 300.0


def backoff(tries: int, retry_after: float | None = None, longest: float = LONGEST_PAUSE) -> float:
    """About a second after the first try, then doubling, and never less than the platform asks."""
    pause = min(2.0 ** min(tries - 1, 20), longest) * random.uniform(0.5, 1)
    return max(pause, min(retry_after or 0, 3600))
