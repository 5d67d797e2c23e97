"""The `load:` block of the settings."""

from chainfit.model.document import Document


class LoadSettings(Document):
    pass
