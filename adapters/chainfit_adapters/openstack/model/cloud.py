"""What is known of one cloud when a chain is planned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import Resources
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.guest import Guest
from chainfit_adapters.openstack.model.resources import (
    MIB,
    Step,
    with_cpu_class,
    without_cpu_classes,
)
from chainfit_adapters.openstack.model.stored import Owner

Backend = Literal["ovs", "ovn", "unknown"]
T = TypeVar("T")


class Image(NamedTuple):
    id: str
    status: str
    properties: Mapping[str, str]
    unlisted: bool = False
    """Glance leaves hidden and community images out of its list, so Heat needs their id."""


class Network(NamedTuple):
    id: str
    name: str
    type: str | None = None


@dataclass(frozen=True)
class Cloud:
    project: str = ""
    """Empty when no cloud was read."""
    has_sfc: bool = True
    backend: Backend = "unknown"
    flavors: Mapping[str, Flavor] = field(default_factory=dict)
    """By name and by id."""
    images: Mapping[str, Sequence[Image]] = field(default_factory=dict)
    """By name and by id. A name may stand for several."""
    image_error: str = ""
    """Why the images could not be read."""
    networks: Mapping[str, Sequence[Network]] = field(default_factory=dict)
    """By name and by id. A name may stand for several."""
    sole_network: str | None = None
    steps: Mapping[str, Step] = field(default_factory=dict)
    """By resource class."""
    has_dedicated_cpus: bool = True
    allocated_cpus: Mapping[str, Resources] = field(default_factory=dict)
    """The VCPU and PCPU that each server holds, by its id. Empty without dedicated CPUs."""
    deployed: Mapping[Owner, Deployed] = field(default_factory=dict)

    def image(self, reference: str) -> Image | None:
        return _only(self.images.get(reference, ()))

    def network(self, reference: str | None) -> Network | None:
        return _only(self.networks.get(reference or "", ()))

    def default_network(self, owner: Owner) -> str | None:
        """For servers whose chain names none: the one their stack has, or the only one there is."""
        running = self.deployed.get(owner)
        return (running and running.stack.network) or self.sole_network

    def counted(self, takes: Resources) -> Resources:
        """A server's size in the resources that this cloud's hosts have."""
        return with_cpu_class(takes) if self.has_dedicated_cpus else takes

    def resources_of(self, running: Deployed, name: str) -> Resources:
        """What a running instance takes. Placement knows best which CPUs its image has pinned."""
        takes = running.record.servers[name].takes
        server = running.servers.get(name)
        if server:  # Release 0.1.0 stored no NUMA nodes or huge pages.
            flavor = Flavor(server.cpu // 1000, server.memory // MIB, 0, 0, server.extra_specs)
            image = self.image(server.image)
            takes = Guest(flavor, image.properties if image else {}).numa | takes
        if server and server.id in self.allocated_cpus:
            return {**without_cpu_classes(takes), **self.allocated_cpus[server.id]}
        return self.counted(takes)

    def runs_as_placed(self, owner: Owner, instance: Instance, fingerprint: str) -> bool:
        """Judged by the server alone, for one that its stack's placement does not describe."""
        running = self.deployed.get(owner)
        return (
            running is not None
            and running.runs(instance.name)
            and running.record.servers[instance.name].fingerprint == fingerprint
            and running.host(instance.name) == instance.host
            and self.resources_of(running, instance.name) == instance.resources
        )

    def running_placement(self, owner: Owner) -> Placement | None:
        """A chain's stored placement, with its own servers where and as large as they are now."""
        running = self.deployed.get(owner)
        placement = running.record.placement if running else None
        if not (running and placement):
            return None
        instances = tuple(
            i
            if i.shared
            else i._replace(host=running.host(i.name), resources=self.resources_of(running, i.name))
            for i in placement.instances
        )
        return replace(placement, instances=instances)


def _only(found: Sequence[T]) -> T | None:
    return found[0] if len(found) == 1 else None
