"""The `consolidation:` block of the settings."""

from typing import Literal

from pydantic import Field

from chainfit.model.document import Document, Duration, Share
from chainfit.model.inventory import PowerEntry
from chainfit.model.quantity import SECOND

SPARE_IF_CORDONING = 0.2


class ConsolidationSettings(Document):
    strategy: Literal["scatter", "eta"] = Field("scatter", description="How hosts are emptied.")
    max_moves: int = Field(100, ge=0, description="In one run.")
    max_concurrent: int = Field(1, ge=1, le=64, description="Moves under way at once.")
    cordon: bool = Field(
        False,
        description="Close emptied and idle hosts, for an autoscaler or a power tool to take.",
    )
    shared_hosts: bool = Field(
        False, description="Also leave hosts whose other workloads a node autoscaler could move."
    )
    spare: Share | None = Field(
        None,
        description="The share of CPU, memory and port bandwidth to keep free on the hosts that "
        "stay. The default is 0.2 with cordon, and 0 without, where emptied hosts stay usable.",
    )
    cooldown: Duration = Field(
        3600 * SECOND, description="How long the controller waits to move an instance again."
    )
    high_water: Share = Field(
        0.9, description="For eta: the use of CPU, memory or port above which instances leave."
    )
    power: PowerEntry = Field(
        default_factory=lambda: PowerEntry(idle=150, peak=400),
        description="For hosts that have no figures of their own.",
    )

    @property
    def spare_share(self) -> float:
        if self.spare is None:
            return SPARE_IF_CORDONING if self.cordon else 0
        return self.spare
