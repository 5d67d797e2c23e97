"""What OpenStack can express, as the planner asks it."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from chainfit.model.chain import ServiceChain, Workload
from chainfit.model.change import diff
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.placement import Placement
from chainfit.model.platform import HostRule, Platform
from chainfit.model.quantity import Resources
from chainfit.model.substrate import Host
from chainfit_adapters.openstack.model.cloud import Cloud
from chainfit_adapters.openstack.model.options import fingerprint, options_for
from chainfit_adapters.openstack.model.resources import numa_demand
from chainfit_adapters.openstack.model.sizing import Sizing
from chainfit_adapters.openstack.model.stored import NETWORK, Owner
from chainfit_adapters.openstack.steering import limits
from chainfit_adapters.openstack.validation import function_errors


class TraitRule(NamedTuple):
    """A trait that a flavor or an image requires or forbids. Hosts have traits as labels."""

    trait: str
    required: bool

    def refusal(self, host: Host) -> str | None:
        if (host.labels.get(self.trait) == "true") == self.required:
            return None
        verb = "requires" if self.required else "forbids"
        return f"its flavor or image {verb} the trait {self.trait}"


@dataclass(frozen=True)
class OpenStackPlatform(Platform):
    name: str = "openstack"
    cpu_step: int = 1000
    lanes: bool = False
    layers: bool = False
    rentals: bool = False
    changes: Literal["in-place", "surge", "replace"] = "replace"
    safe_failover: bool = False
    settings: OpenStackSettings = field(default_factory=OpenStackSettings)
    cloud: Cloud = field(default_factory=Cloud, compare=False, repr=False)

    def sizing(self, chain: ServiceChain, workload: Workload) -> Sizing:
        return Sizing(workload, options_for(chain, workload), self.settings.flavors, self.cloud)

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources | None:
        guest = self.sizing(chain, workload).smallest(asked)
        return self.cloud.counted(guest.takes) if guest else None

    def numa_demand(self, size: Resources) -> tuple[Resources, ...]:
        return numa_demand(size)

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        return fingerprint(chain, workload)

    def host_rules(self, chain: ServiceChain, workload: Workload) -> tuple[HostRule, ...]:
        usable = self.sizing(chain, workload).usable
        traits = usable[0].traits if usable else {}
        return tuple(TraitRule(t, demand == "required") for t, demand in sorted(traits.items()))

    def validation_error(self, chain: ServiceChain) -> str | None:
        for function in chain.spec.functions:
            sizing = self.sizing(chain, function)
            for error in function_errors(chain, function, sizing, self.settings):
                return f"{function.name} {error}"
        if self.settings.steering:
            return next(limits.steering_errors(chain, self.cloud), None)
        return None

    def notes(self, chain: ServiceChain) -> list[str]:
        if self.settings.steering:
            notes = list(limits.steering_notes(chain))
        else:
            notes = ["steering is left out, as the settings say so: it gets servers and ports only"]
        if not all(options_for(chain, function).network for function in chain.spec.functions):
            network = self.cloud.default_network(Owner.of(chain.key))
            notes.append(
                f"it has no openstack.network, so it attaches to {network}"
                if network
                else f"it has no openstack.network, so its stack needs --parameter {NETWORK}=NAME"
            )
        return notes

    def change_notes(self, before: Placement, after: Placement, migrating: bool) -> list[str]:
        if not self.settings.steering:
            return []
        return list(limits.change_notes(diff(before, after, self, migrating=migrating), migrating))
