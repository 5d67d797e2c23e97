"""What would make Heat fail halfway, found before anything is created.

Heat itself checks key pairs, security groups and image sizes before it begins.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.change import diff
from chainfit.model.placement import Placement
from chainfit.model.quantity import Resources, show_amount
from chainfit_adapters.openstack.changing.quotas import quota_faults
from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.cloud import Cloud
from chainfit_adapters.openstack.model.hot import Definition
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.observing.hosts import Nodes
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.servers import image_of
from chainfit_adapters.openstack.rendering.stacks import chain_template, shared_template
from chainfit_adapters.openstack.rendering.template import Template
from chainfit_adapters.openstack.steering.preflight import classifier_faults


def check(
    api: Api, placement: Placement, platform: OpenStackPlatform, nodes: Nodes, progress: Progress
) -> None:
    cloud = platform.cloud
    shared = [instance for instance in placement.instances if instance.shared]
    templates = [shared_template(placement.chain, instance, platform) for instance in shared]
    templates.append(chain_template(placement, platform))
    changed = [t for t in templates if not t.is_that_of(cloud.deployed.get(t.record.owner))]
    if not changed:
        return
    servers = [server for template in changed for server in template.new_servers.values()]
    running = cloud.running_placement(Owner.of(placement.key))
    leaving = [step.before for step in diff(running, placement, platform).steps if step.stops_first]
    freed = [(instance.host, instance.resources) for instance in leaving if instance]
    sizes = [server.takes for server in servers]
    new = Counter(found["type"] for t in changed for found in _new_resources(t, cloud))
    faults = [
        *_image_faults(changed, cloud),
        *_network_faults(changed, cloud),
        # Where old servers go first, Nova is left to judge its quota.
        *quota_faults(api, [] if freed else sizes, new, progress),
        *(classifier_faults(api, placement, cloud) if platform.settings.steering else ()),
    ]
    if faults:
        raise PlatformError("; ".join(faults))
    _check_room([(server.pin, cloud.counted(server.takes)) for server in servers], freed, nodes)


def _check_room(
    servers: Sequence[tuple[str, Resources]], freed: Sequence[tuple[str, Resources]], nodes: Nodes
) -> None:
    """Heat would retry a full host for minutes, and wait for ever on one that is down."""
    needed: dict[str, Counter[str]] = {}
    for name, takes in servers:
        needed.setdefault(name, Counter()).update(takes)
    for name, takes in freed:
        needed.get(name, Counter()).subtract(takes)
    for name, amounts in needed.items():
        if name not in nodes.named or not nodes.named[name].host.schedulable:
            raise StalePlanError(f"{name} no longer takes servers")
        host = nodes.named[name].host
        for resource, amount in amounts.items():
            free = max(host.limit(resource) - host.used.get(resource, 0), 0)
            if amount > free:
                raise StalePlanError(
                    f"{name} has {show_amount(resource, free)} {resource} free, "
                    f"and the plan needs {show_amount(resource, amount)}"
                )


def _new_resources(template: Template, cloud: Cloud) -> list[Definition]:
    running = cloud.deployed.get(template.record.owner)
    return [
        definition
        for name, definition in template.resources.items()
        if not (running and running.stack.physical_id(name))
    ]


def _image_faults(templates: Sequence[Template], cloud: Cloud) -> Iterator[str]:
    """Heat looks up the images of servers that stay as well, but boots only new ones."""
    if cloud.image_error:
        yield cloud.image_error
        return
    booted = {image_of(t.resources[s.resource]) for t in templates for s in t.new_servers.values()}
    servers = [s for t in templates for s in hot.of_type(t.resources, hot.SERVER).values()]
    for name in sorted(set(map(image_of, servers))):
        found = cloud.images.get(name, ())
        if not found:
            yield f"Glance has no image {name!r}"
        elif len(found) > 1:
            yield f"Glance has {len(found)} images named {name!r}, so give its id"
        elif found[0].unlisted and found[0].id != name:
            yield f"Heat finds the image {name!r} of a running server only while Glance lists it"
        elif name in booted and found[0].status != "active":
            yield f"the image {name!r} is {found[0].status}, not active"


def _network_faults(templates: Sequence[Template], cloud: Cloud) -> Iterator[str]:
    names = {
        port["network"] if isinstance(port["network"], str) else template.default_network or ""
        for template in templates
        for port in hot.properties_of(template.resources, hot.PORT)
    }
    for name in sorted(names):
        found = cloud.networks.get(name, ())
        if not found:
            yield f"Neutron has no network {name!r}, so set openstack.network to one that exists"
        elif len(found) > 1:
            yield f"Neutron has {len(found)} networks named {name!r}, so give its id"
