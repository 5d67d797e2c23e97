"""The settings of single policies."""

from pydantic import Field

from chainfit.model.document import Document, Duration, Share
from chainfit.model.quantity import SECOND


class SfcGtSettings(Document):
    """The weights of the three overheads of splitting."""

    balancers: Share = Field(0.4, description="Of the CPU of balancers.")
    rules: Share = Field(0.4, description="Of forwarding rules.")
    state: Share = Field(0.2, description="Of copied state.")


class BbeSettings(Document):
    max_searched: int = Field(32, ge=1, description="For mbbe: nodes in a forward search (X_max).")
    max_kept: int = Field(3, ge=1, description="For mbbe: ways kept for each merger (X_d).")
    max_candidates: int = Field(
        100_000, ge=1, le=10**7, description="Partial solutions built, past which bbe refuses."
    )


class ExactSettings(Document):
    time_limit: Duration = Field(10 * SECOND, description="For one chain, or one whole batch.")
    max_shapes: int = Field(
        64, ge=1, le=10**4, description="Orders times layerings times counts, for each chain."
    )
