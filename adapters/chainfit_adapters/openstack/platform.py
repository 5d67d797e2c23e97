"""What OpenStack can express, and what is known of the cloud at hand."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.platform import Platform
from chainfit.model.quantity import Resources
from chainfit.model.wording import suggest
from chainfit_adapters.openstack.deployed import Deployed
from chainfit_adapters.openstack.flavors import (
    Flavor,
    Step,
    is_expressible,
    private_flavor,
    smallest_fitting,
)
from chainfit_adapters.openstack.options import classifiers_of, fingerprint, options_for
from chainfit_adapters.openstack.stored import NETWORK, Owner


@dataclass(frozen=True)
class Cloud:
    project: str = ""
    """Empty when no cloud was read."""
    has_sfc: bool = True
    flavors: Mapping[str, Flavor] = field(default_factory=dict)
    """By name and by id."""
    steps: Mapping[str, Step] = field(default_factory=dict)
    sole_network: str | None = None
    deployed: Mapping[Owner, Deployed] = field(default_factory=dict)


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

    @property
    def steers(self) -> bool:
        return self.settings.steering and self.cloud.has_sfc

    def default_network(self, owner: Owner) -> str | None:
        """For servers whose chain names none: the one their stack has, or the only one there is."""
        running = self.cloud.deployed.get(owner)
        return (running and running.stack.network) or self.cloud.sole_network

    def flavor(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Flavor | None:
        options = options_for(chain, workload)
        on_volume = bool(options.root_volume)
        names = (options.flavor,) if options.flavor else self.settings.flavors
        if not names:
            return private_flavor(asked, options.extra_specs, on_volume, self.cloud.steps)
        known = [self.cloud.flavors[name] for name in names if name in self.cloud.flavors]
        usable = [flavor for flavor in known if not flavor.obstacle(workload.host_selector)]
        return smallest_fitting(usable, asked, on_volume)

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources | None:
        flavor = self.flavor(chain, workload, asked)
        return flavor.takes(bool(options_for(chain, workload).root_volume)) if flavor else None

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        return fingerprint(chain, workload)

    def validation_error(self, chain: ServiceChain) -> str | None:
        functions = chain.spec.functions
        if self.steers and all(function.shared for function in functions):
            return (
                "networking-sfc refuses two port chains through the same groups, so a chain "
                "needs a function of its own; set shared: false on one"
            )
        for function in functions:
            for fault in (*self._faults(chain, function), *self._flavor_faults(chain, function)):
                return f"{function.name} {fault}"
        return None

    def _faults(self, chain: ServiceChain, function: Function) -> Iterator[str]:
        options = options_for(chain, function)
        if function.openstack and function.openstack.flow_classifiers:
            yield "has flowClassifiers, which select a chain's traffic; move them to the chain"
        if options.security_groups and not options.management_network:
            yield "has securityGroups, which guard the management port; set managementNetwork"
        if self.cloud.project and not (
            options.network or self.default_network(Owner.of(chain.key))
        ):
            yield "needs a network, and the project has no single one; set openstack.network"
        for resource in function.per_instance:
            if not is_expressible(resource):
                yield (
                    f"asks for {resource}, which no flavor can; use memory, disk or a Placement "
                    "resource class such as VGPU"
                )

    def _flavor_faults(self, chain: ServiceChain, function: Function) -> Iterator[str]:
        options, known = options_for(chain, function), self.cloud.flavors
        names = (options.flavor,) if options.flavor else self.settings.flavors
        if names and options.extra_specs:
            yield "has extraSpecs, which an existing flavor cannot be given; keep one of the two"
        for name in names:
            if not self.cloud.project:
                yield f"uses the flavor {name!r}, whose size only its cloud knows; use --openstack"
            elif name not in known:
                listed = {flavor.name for flavor in known.values()}
                yield f"uses the flavor {name!r}, which does not exist; {suggest(name, listed)}"
        private = Flavor(1, 1, 1, extra_specs=options.extra_specs)
        flavors = [known[name] for name in names if name in known] or [private]
        obstacles = [flavor.obstacle(function.host_selector) for flavor in flavors]
        if all(obstacles):
            yield f"has a flavor that {obstacles[0]}"

    def notes(self, chain: ServiceChain) -> list[str]:
        notes = []
        if not self.steers:
            why = "the settings say so" if self.cloud.has_sfc else "the cloud has no networking-sfc"
            notes.append(f"steering is left out, as {why}: it gets servers and ports only")
        elif not classifiers_of(chain):
            notes.append("no traffic enters its port chain until it has openstack.flowClassifiers")
        if not all(options_for(chain, function).network for function in chain.spec.functions):
            network = self.default_network(Owner.of(chain.key))
            notes.append(
                f"it has no openstack.network, so it attaches to {network}"
                if network
                else f"it has no openstack.network, so its stack needs --parameter {NETWORK}=NAME"
            )
        return notes
