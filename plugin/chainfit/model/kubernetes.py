"""What users can say about Kubernetes: the `kubernetes:` blocks of chains and of settings."""

from typing import Literal

from chainfit.model.document import Document, Duration, Text
from chainfit.model.quantity import SECOND


class Toleration(Document):
    key: str = ""
    operator: Literal["Equal", "Exists"] = "Equal"
    value: Text = ""
    effect: Literal["", "NoSchedule", "PreferNoSchedule", "NoExecute"] = ""
    toleration_seconds: int | None = None


class KubernetesOptions(Document):
    """On a chain they apply to all its pods; a function's own are laid over them."""

    tolerations: tuple[Toleration, ...] = ()


class KubernetesSettings(Document):
    rack_label: str = "topology.kubernetes.io/zone"
    ready_timeout: Duration = 300 * SECOND
