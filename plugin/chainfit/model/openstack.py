"""What users can say about OpenStack: the `openstack:` blocks of chains and of settings."""

import ipaddress
import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, field_validator, model_validator

from chainfit.model.document import (
    QUANTITY_SCHEMA,
    Bytes,
    Document,
    Duration,
    PlaceName,
    Text,
    matching,
)
from chainfit.model.quantity import SECOND

METADATA_PREFIX = "chainfit:"
_MOST_USER_DATA = 49149  # Nova takes 65535 bytes of base64.

_HEAT_FUNCTION = re.compile(
    r"get_(attr|file|param|resource)|list_(join|concat|concat_unique)|map_(merge|replace)"
    r"|str_(split|replace|replace_strict|replace_vstrict)|resource_facade|make_url"
    r"|repeat|digest|yaql|equals|if|not|and|or|filter|contains|Ref|Fn::.*"
)


def _plain_entries(entries: dict[str, str]) -> dict[str, str]:
    """Heat has no way to quote a key, and its client reads files for some wherever they stand."""
    for key, value in entries.items():
        if _HEAT_FUNCTION.fullmatch(key) or (
            key == "type" and value.endswith((".yaml", ".template"))
        ):
            raise ValueError(f"Heat would take the key {key!r} for an instruction; rename it")
        if not re.fullmatch(r"[a-zA-Z0-9_:. -]{1,255}", key) or key.startswith(METADATA_PREFIX):
            raise ValueError(
                f"the key {key[:80]!r} is not allowed; use up to 255 letters, digits, spaces "
                f"and '_:.-', not beginning with {METADATA_PREFIX!r}"
            )
        if len(value) > 255:
            raise ValueError(f"the value of {key!r} is too long; Nova takes 255 characters")
    return entries


def _prefix(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text))
    except ValueError as error:
        raise ValueError(f"{error}; write it like 192.0.2.0/24") from None


def port_bounds(ports: str) -> tuple[int, int]:
    first, _, last = ports.partition("-")
    return int(first), int(last or first)


def _ports(text: str) -> str:
    first, last = port_bounds(text)
    if not 1 <= first <= last <= 65535:
        raise ValueError("ports run from 1 to 65535, the lower one first")
    return text


Entries = Annotated[dict[str, Text], Field(max_length=120), AfterValidator(_plain_entries)]
Prefix = Annotated[str, AfterValidator(_prefix)]
Ports = Annotated[
    str,
    matching(r"[0-9]{1,5}(-[0-9]{1,5})?", "a port or a range, as in 443 or 8000-8080"),
    AfterValidator(_ports),
    WithJsonSchema(QUANTITY_SCHEMA),
]


class FlowClassifier(Document):
    """Traffic that enters the chain. What is left out matches anything."""

    protocol: Literal["tcp", "udp", "icmp"] | None = Field(
        default=None, description="The IP protocol."
    )
    source: Prefix | None = Field(default=None, description="Source addresses, IPv4 or IPv6.")
    destination: Prefix | None = Field(
        default=None, description="Destination addresses, IPv4 or IPv6."
    )
    source_ports: Ports | None = Field(default=None, description="A TCP or UDP port, or a range.")
    destination_ports: Ports | None = Field(
        default=None, description="A TCP or UDP port, or a range."
    )
    logical_source_port: PlaceName | None = Field(
        default=None,
        description="The Neutron port that sends the traffic. The OVS driver requires it.",
    )
    logical_destination_port: PlaceName | None = Field(
        default=None, description="The Neutron port that receives the traffic."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.source_ports or self.destination_ports) and self.protocol not in ("tcp", "udp"):
            raise ValueError("ports need a protocol; set it to tcp or udp")
        if self.source and self.destination and (":" in self.source) != (":" in self.destination):
            raise ValueError("source and destination mix IPv4 and IPv6; use a classifier for each")
        return self


class OpenStackOptions(Document):
    """On a chain they apply to all its servers; a function's own are laid over them."""

    network: PlaceName | None = Field(
        default=None, description="The network of the ingress and egress ports, by name or id."
    )
    egress_network: PlaceName | None = Field(
        default=None, description="Another network for the egress port."
    )
    management_network: PlaceName | None = Field(
        default=None, description="Adds a port on this network, as the server's first interface."
    )
    security_groups: tuple[PlaceName, ...] = Field(
        default=(), description="Of the management port."
    )
    flavor: PlaceName | None = Field(
        default=None, description="An existing flavor for every instance."
    )
    extra_specs: Entries = Field(default_factory=dict, description="Of the private flavor.")
    dedicated_cpus: bool | None = Field(
        default=None, description="Pins each vCPU to a host CPU of its own, taken from PCPU."
    )
    root_volume: Bytes | None = Field(
        default=None, description="Boots from a new volume of this size, which takes no local disk."
    )
    key_name: PlaceName | None = Field(default=None, description="A Nova key pair.")
    user_data: str | None = Field(
        default=None, description="Handed to the server as it is written."
    )
    metadata: Entries = Field(default_factory=dict, description="Server metadata.")
    flow_classifiers: tuple[FlowClassifier, ...] = Field(
        default=(), max_length=64, description="The traffic to steer. On the chain only."
    )
    symmetric: bool = Field(
        default=False,
        description="Steers replies too, through the functions in reverse. On the chain only.",
    )

    @field_validator("extra_specs")
    @classmethod
    def _no_hidden_resources(cls, specs: dict[str, str]) -> dict[str, str]:
        for key in specs:
            if key.startswith("resources"):
                raise ValueError(f"{key} would take what the plan does not count; use perInstance")
        return specs

    @field_validator("user_data")
    @classmethod
    def _within_novas_limit(cls, text: str | None) -> str | None:
        if text and len(text.encode(errors="replace")) > _MOST_USER_DATA:
            raise ValueError(f"is longer than the {_MOST_USER_DATA} bytes that Nova takes")
        return text


class OpenStackSettings(Document):
    flavors: tuple[PlaceName, ...] = Field(
        default=(),
        description="Existing flavors, of which the smallest that fits is used. "
        "Without any, each stack makes private ones.",
    )
    rack_key: PlaceName = Field(
        default="rack",
        description="The aggregate metadata that names a host's rack. "
        "A host without it has its zone for a rack.",
    )
    disk_pool_key: PlaceName = Field(
        default="disk_pool",
        description="The aggregate metadata that names a storage pool which hosts share.",
    )
    steering: bool = Field(
        default=True, description="Whether to make port chains, which needs networking-sfc."
    )
    pin: Literal["zone", "trait"] = Field(
        default="zone",
        description="What ties a new server to its host. Only a trait keeps Nova's filters.",
    )
    ready_timeout: Duration = Field(
        default=600 * SECOND, description="How long a stack operation or a live migration may take."
    )
    down_after: Duration = Field(
        default=300 * SECOND,
        description="How long a compute service is silent before its host counts as down.",
    )
