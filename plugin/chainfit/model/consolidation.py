"""The `consolidation:` block of the settings."""

from chainfit.model.document import Document


class ConsolidationSettings(Document):
    pass
