"""What users can say about OpenStack: the `openstack:` blocks of chains and of settings."""

from chainfit.model.document import Document, Duration
from chainfit.model.quantity import SECOND


class OpenStackOptions(Document):
    """On a chain they apply to all its servers; a function's own are laid over them."""

    network: str | None = None


class OpenStackSettings(Document):
    ready_timeout: Duration = 600 * SECOND
