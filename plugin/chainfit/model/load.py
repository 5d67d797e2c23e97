"""The `load:` block of the settings."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from chainfit.model.document import Document, Timeout
from chainfit.model.quantity import SECOND


def _web_address(url: str) -> str:
    # The address is left out of these messages, as it may hold a password.
    try:
        parts = urlsplit(url)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        sound = False
    if not sound or parts.query or parts.fragment:
        raise ValueError("not a server's address; write it like http://prometheus:9090")
    return url


class PrometheusSettings(Document):
    url: Annotated[str, AfterValidator(_web_address)] = Field(
        repr=False, description="The server's address, without /api/v1."
    )
    cpu_query: str | None = Field(None, description="PromQL for the cores in use on each host.")
    memory_query: str | None = Field(None, description="PromQL for the bytes in use on each host.")
    host_label: str = Field("instance", description="The label of a result that names its host.")
    token_file: str | None = Field(None, description="A file that holds a bearer token.")
    ca_file: str | None = Field(None, description="Certificates to trust instead of the system's.")


class LoadSettings(Document):
    """Measured load raises a host's usage where it exceeds what is allocated."""

    prometheus: PrometheusSettings | None = Field(None, description="Ask a Prometheus server.")
    metrics_api: bool = Field(False, description="Ask metrics.k8s.io, on Kubernetes.")
    max_age: Timeout = Field(300 * SECOND, description="Older measurements are not used.")
    timeout: Timeout = Field(5 * SECOND, description="How long one query may take.")
