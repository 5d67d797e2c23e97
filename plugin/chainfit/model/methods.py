"""The settings of single policies."""

from pydantic import Field

from chainfit.model.document import Document, Share


class SfcGtSettings(Document):
    """The weights of the three overheads of splitting."""

    balancers: Share = Field(0.4, description="Of the CPU of balancers.")
    rules: Share = Field(0.4, description="Of forwarding rules.")
    state: Share = Field(0.2, description="Of copied state.")


class BbeSettings(Document):
    pass


class ExactSettings(Document):
    pass
