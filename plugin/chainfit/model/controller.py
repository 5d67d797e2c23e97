"""The `controller:` block of the settings."""

from chainfit.model.document import Document


class ControllerSettings(Document):
    pass
