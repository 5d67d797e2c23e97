"""The file behind `--config`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from chainfit.model.consolidation import ConsolidationSettings
from chainfit.model.controller import ControllerSettings
from chainfit.model.document import Document, Envelope, Share
from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.load import LoadSettings
from chainfit.model.methods import BbeSettings, ExactSettings, SfcGtSettings
from chainfit.model.openstack import OpenStackSettings

PolicyName = Literal[
    "adaptive", "sfc-gt", "baseline", "masrn", "bbe", "mbbe", "minv", "ranv", "exact"
]


class ScarceBand(Document):
    """A host is scarce when its free CPU is within these shares of its capacity, ends included."""

    low: Share = 0.03
    high: Share = 0.15

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.low > self.high:
            raise ValueError("low is above high; swap them")
        return self


class Settings(Document):
    policy: PolicyName = "adaptive"
    scarce_band: ScarceBand = Field(default_factory=ScarceBand)
    max_orders: Annotated[int, Field(ge=1, le=1000)] = Field(
        5, description="How many orders of least bandwidth are tried for a flexible chain."
    )
    seed: int = Field(0, ge=0, description="For policies that draw at random.")
    failover: Literal["auto", "always", "never"] = Field(
        "auto",
        description="Whether instances of a failed host start elsewhere. "
        "auto: only where the platform makes that safe.",
    )
    sfc_gt: SfcGtSettings = Field(default_factory=SfcGtSettings)
    bbe: BbeSettings = Field(default_factory=BbeSettings)
    exact: ExactSettings = Field(default_factory=ExactSettings)
    kubernetes: KubernetesSettings = Field(default_factory=KubernetesSettings)
    openstack: OpenStackSettings = Field(default_factory=OpenStackSettings)
    load: LoadSettings = Field(default_factory=LoadSettings)
    consolidation: ConsolidationSettings = Field(default_factory=ConsolidationSettings)
    controller: ControllerSettings = Field(default_factory=ControllerSettings)


class SettingsFile(Envelope):
    kind: Literal["Settings"]
    spec: Settings = Field(default_factory=Settings)
