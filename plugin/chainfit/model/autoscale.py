"""The `autoscale:` block of a ServiceChain."""

from typing import Annotated, Self

from pydantic import Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from chainfit.model.document import Bandwidth, Document


class Autoscale(Document):
    min: Bandwidth = Field(description="The least traffic that the chain is sized for.")
    max: Bandwidth = Field(description="The most traffic that the chain is sized for.")
    headroom: float = Field(
        0.25, ge=0, le=10, description="The share that is added to the measured traffic."
    )
    query: Annotated[str, Field(min_length=1, max_length=4096)] | None = Field(
        None,
        description="PromQL for the traffic entering the chain, in bits a second. "
        "The default is the steering's own counters.",
    )
    scaled_from: SkipJsonSchema[Bandwidth | None] = None
    """The declared bandwidth. Only the stored copy of a chain that has been resized has it."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if not self.min:
            raise ValueError("min must be above zero; write it like 10Mbps")
        if self.min > self.max:
            raise ValueError("min is above max; swap them")
        return self

    def within_range(self, bandwidth: int) -> int:
        return max(self.min, min(bandwidth, self.max))
