"""A stack's template, and what chainfit knows about it."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from chainfit.model.placement import Placement
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.hot import Definition
from chainfit_adapters.openstack.model.stored import NETWORK, ServerRecord, StackRecord

VERSION = "2018-08-31"
DEFAULT_NETWORK = {"get_param": NETWORK}


@dataclass(frozen=True)
class Template:
    record: StackRecord
    resources: Mapping[str, Definition]
    default_network: str | None
    kept: frozenset[str]
    """The instances whose servers run already."""

    @classmethod
    def of(cls, running: Deployed, resources: Mapping[str, Definition] | None = None) -> "Template":
        """The running stack, with other steering resources if they are given."""
        stack = running.stack
        kept = frozenset(running.record.servers)
        return cls(running.record, resources or stack.definitions, stack.network, kept)

    @property
    def document(self) -> dict[str, Any]:
        owner = self.record.owner
        kind = "shared instance" if owner.shared else "service chain"
        document: dict[str, Any] = {
            "heat_template_version": VERSION,
            "description": f"The {kind} {owner}, placed by chainfit.",
        }
        ports = hot.properties_of(self.resources, hot.PORT)
        if any(port["network"] == DEFAULT_NETWORK for port in ports):
            parameter = {"type": "string", "description": "The network that the servers attach to."}
            if self.default_network:
                parameter["default"] = self.default_network
            document["parameters"] = {NETWORK: parameter}
        return document | {"resources": deepcopy(dict(self.resources))}

    @property
    def new_servers(self) -> dict[str, ServerRecord]:
        """By instance name."""
        return {name: s for name, s in self.record.servers.items() if name not in self.kept}

    def is_that_of(self, running: Deployed | None) -> bool:
        """Whether an update would change nothing. A resource's name changes with its content."""
        return (
            running is not None
            and running.stack.whole
            and running.stack.definitions.keys() == self.resources.keys()
            and _without_hosts(running.record.placement) == _without_hosts(self.record.placement)
        )


def _without_hosts(placement: Placement | None) -> object:
    """All that a record says of a placement and that a migration leaves as it is."""
    if placement is None:
        return None
    instances = [(i.name, i.function, i.ordinal, i.load) for i in placement.instances]
    links = [(link.source, link.target, link.bps) for link in placement.links]
    chain = placement.chain.as_written()
    return chain, placement.origin, placement.platform, placement.stages, instances, links
