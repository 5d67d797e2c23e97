"""Fixed IP and MAC addresses in a pod's annotations. Kubernetes would give one to two pods."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import orjson

from chainfit.model.kubernetes import NETWORKS

_CALICO_ADDRESSES = "cni.projectcalico.org/ipAddrs"


class Address(NamedTuple):
    value: str
    network: str

    def __str__(self) -> str:
        return f"{self.value} on {self.network}"


def static_addresses(annotations: Mapping[str, str], namespace: str) -> Iterator[Address]:
    for attachment in _json_list(annotations.get(NETWORKS)):
        if isinstance(attachment, dict):
            network = f"{attachment.get('namespace') or namespace}/{attachment.get('name')}"
            ips = attachment.get("ips")
            for value in (*(ips if isinstance(ips, list) else [ips]), attachment.get("mac")):
                if value:
                    yield Address(str(value).partition("/")[0].lower(), network)
    for value in _json_list(annotations.get(_CALICO_ADDRESSES)):
        yield Address(str(value).lower(), "the pod network")


def _json_list(text: object) -> list[Any]:
    """Empty for anything else, such as Multus's short form, which cannot hold an address."""
    try:
        value = orjson.loads(text) if isinstance(text, str) and "[" in text else None
    except orjson.JSONDecodeError:
        return []
    return value if isinstance(value, list) else []
