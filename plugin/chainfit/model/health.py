"""How well a deployed chain carries its traffic."""

from typing import Literal, NamedTuple

HealthState = Literal["healthy", "degraded", "down"]


class Health(NamedTuple):
    state: HealthState
    reason: str = ""
    """Empty if it is healthy."""
    full_capacity: bool = False
    """Whether it can carry all its traffic. A degraded chain can if it only lost its reserve."""


HEALTHY = Health("healthy", full_capacity=True)
