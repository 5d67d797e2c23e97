"""Why a function cannot run on OpenStack as it is written, whatever is free."""

from collections.abc import Iterator

from chainfit.model.chain import Function, ServiceChain
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.quantity import CPU, HUGE_PAGES
from chainfit.model.wording import suggest
from chainfit_adapters.openstack.model.resources import is_expressible
from chainfit_adapters.openstack.model.sizing import Sizing
from chainfit_adapters.openstack.model.stored import Owner


def function_errors(
    chain: ServiceChain, function: Function, sizing: Sizing, settings: OpenStackSettings
) -> Iterator[str]:
    """Each one continues a sentence that begins with the function's name."""
    yield from _option_errors(chain, function, sizing)
    yield from _resource_errors(function)
    yield from _flavor_errors(sizing, settings)
    yield from _guest_errors(sizing)


def _option_errors(chain: ServiceChain, function: Function, sizing: Sizing) -> Iterator[str]:
    options = sizing.options
    cloud = sizing.cloud
    if function.openstack and function.openstack.flow_classifiers:
        yield "has flowClassifiers, which select a chain's traffic; move them to the chain"
    if function.openstack and function.openstack.symmetric:
        yield "has symmetric, which holds for a whole chain; move it to the chain"
    if options.security_groups and not options.management_network:
        yield "has securityGroups, which guard the management port; set managementNetwork"
    if cloud.project and not (options.network or cloud.default_network(Owner.of(chain.key))):
        yield "needs a network, and the project has no single one; set openstack.network"
    if function.mode != "routed":
        yield f"has mode {function.mode}, but a port chain passes only through routed functions"


def _resource_errors(function: Function) -> Iterator[str]:
    if any(size % 1000 for size in function.cpu_sizes):
        yield "has cpuSizes that are not whole, but a server has whole vCPUs"
    for resource in function.per_instance:
        if resource.startswith(HUGE_PAGES):
            yield (
                f"asks for {resource}, but a server has all its memory in huge pages or none; "
                "use memory, and hw:mem_page_size in openstack.extraSpecs"
            )
        elif resource in ("VCPU", "PCPU"):
            yield f"asks for {resource}; use {CPU}, and openstack.dedicatedCpus for PCPU"
        elif not is_expressible(resource):
            yield (
                f"asks for {resource}, which no flavor can; use memory, disk or a Placement "
                "resource class such as VGPU"
            )


def _flavor_errors(sizing: Sizing, settings: OpenStackSettings) -> Iterator[str]:
    known = sizing.cloud.flavors
    if sizing.flavor_names and sizing.options.extra_specs:
        yield "has extraSpecs, which an existing flavor cannot be given; keep one of the two"
    if sizing.flavor_names and settings.pin == "trait":
        yield "uses an existing flavor, which cannot be given a pin's trait; set pin: zone"
    for name in sizing.flavor_names:
        if not sizing.cloud.project:
            yield f"uses the flavor {name!r}, whose size only its cloud knows; use --openstack"
        elif name not in known:
            listed = {flavor.name for flavor in known.values()}
            yield f"uses the flavor {name!r}, which does not exist; {suggest(name, listed)}"


def _guest_errors(sizing: Sizing) -> Iterator[str]:
    faults = [guest.fault for guest in sizing.offered]
    if faults and all(faults):
        yield f"has a flavor that {faults[0]}"
    elif faults and not sizing.usable:
        yield "has dedicatedCpus, but no flavor with hw:cpu_policy dedicated"
    elif sizing.usable and sizing.usable[0].is_pinned and not sizing.cloud.has_dedicated_cpus:
        yield "needs dedicated CPUs, and Placement lists PCPU for no host"
