"""Which packets a chain with transparent steering takes, and when two chains take the same."""

from collections.abc import Mapping
from ipaddress import IPv4Network, ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from chainfit.model.document import Document, Labels

PortNumber = Annotated[int, Field(ge=1, le=65535)]


def _ipv4_network(text: str) -> str:
    try:
        network = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text[:80]!r} is not a network; write it like 10.0.0.0/8") from None
    if not isinstance(network, IPv4Network):
        raise ValueError("transparent steering carries IPv4 only; the pods' IPv6 is dropped")
    return str(network)


class Destination(Document):
    cidr: Annotated[str, AfterValidator(_ipv4_network)] = Field(
        "0.0.0.0/0", description="Addresses as the pod sends to them: a Service's, not its pods'."
    )
    protocol: Literal["TCP", "UDP", "SCTP", "ICMP"] | None = Field(
        None, description="The default is any protocol."
    )
    ports: tuple[PortNumber, ...] = Field(
        (), max_length=256, description="Destination ports. The default is any port."
    )

    @model_validator(mode="after")
    def _ports_have_a_protocol(self) -> Self:
        if self.ports and self.protocol in (None, "ICMP"):
            raise ValueError("ports need protocol: TCP, UDP or SCTP")
        return self

    def overlaps(self, other: "Destination") -> bool:
        return (
            IPv4Network(self.cidr).overlaps(IPv4Network(other.cidr))
            and (not self.protocol or not other.protocol or self.protocol == other.protocol)
            and (not self.ports or not other.ports or not set(self.ports).isdisjoint(other.ports))
        )


class Clients(Document):
    pod_selector: Labels = Field(
        description="Labels of pods in the chain's namespace. Empty selects all of them."
    )

    def selects(self, labels: Mapping[str, str]) -> bool:
        return self.pod_selector.items() <= labels.items()


class Traffic(Document):
    clients: Clients = Field(alias="from", description="The pods whose traffic enters the chain.")
    to: tuple[Destination, ...] = Field(
        (), max_length=64, description="The default is everything but the cluster's DNS."
    )

    def shares_destinations(self, other: "Traffic") -> bool:
        if not self.to or not other.to:
            return True
        return any(ours.overlaps(theirs) for ours in self.to for theirs in other.to)

    def overlaps(self, other: "Traffic") -> bool:
        """Whether the selectors alone show that both take some of the same packets.

        Selectors on unrelated labels overlap only if some pod has both, which the agent reports.
        """
        nested = self.clients.selects(other.clients.pod_selector) or other.clients.selects(
            self.clients.pod_selector
        )
        return nested and self.shares_destinations(other)
