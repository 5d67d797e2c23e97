"""The `controller:` block of the settings."""

from typing import Annotated

from pydantic import Field, field_validator

from chainfit.model.document import Document, Duration, Timeout, matching
from chainfit.model.quantity import SECOND


class AutoscaleSettings(Document):
    interval: Timeout = Field(15 * SECOND, description="How often traffic is measured.")
    down_after: Timeout = Field(
        600 * SECOND, description="How long traffic must stay low before a chain shrinks."
    )


class ControllerSettings(Document):
    name: Annotated[str, matching(r"[^\x00-\x1f]{1,1024}", "printable characters")] | None = Field(
        None,
        description="Marks the chains of --chains as this controller's. Replicas share it, and no "
        "other controller may. The default is the namespace and the path of the folder.",
    )
    workers: int = Field(
        16, ge=1, le=256, description="Changes begun at once. A slow one gives up its turn."
    )
    consolidate_every: Duration | None = Field(
        None, description="How often hosts are emptied. The default is never."
    )
    make_room: bool = Field(False, description="Move running instances to fit a chain.")
    preempt: bool = Field(False, description="Remove chains of lower priority to fit a chain.")
    request_nodes: bool = Field(
        False, description="Show a node autoscaler what the chains that do not fit would need."
    )
    autoscale: AutoscaleSettings = Field(default_factory=AutoscaleSettings)
    settle: Duration = Field(
        SECOND, description="How long a file must stay the same before it is read."
    )
    remove_after: Duration = Field(
        10 * SECOND, description="How long a chain must be gone from the folder to be deleted."
    )
    stuck_after: Duration = Field(
        300 * SECOND, description="How long one cycle may take before /healthz fails."
    )
    lease_duration: Duration = Field(
        15 * SECOND, description="How long after a leader falls silent another takes over."
    )
    chain_metrics: bool = Field(True, description="Whether metrics are exported for each chain.")
    coordination: str | None = Field(
        None, description="A tooz URL, through which replicas elect their leader."
    )

    @field_validator("consolidate_every", "stuck_after", "lease_duration")
    @classmethod
    def _at_least_a_second(cls, duration: int | None) -> int | None:
        if duration is not None and duration < SECOND:
            raise ValueError("must be at least 1s")
        return duration
