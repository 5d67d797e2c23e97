"""What would be read of a running chain, for states that a lab passes through too quickly."""

from chainfit.model.openstack import OpenStackSettings
from chainfit_adapters.openstack.model.cloud import Cloud
from chainfit_adapters.openstack.model.deployed import Deployed, Resource, Server, Stack
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.stacks import chain_template

UNSTEERED = OpenStackSettings(steering=False)


def platform_running(placement, hosts=None, stack_status="CREATE_COMPLETE", status="ACTIVE"):
    """With `status` None, Heat has made no server yet."""
    template = chain_template(placement, OpenStackPlatform(settings=UNSTEERED))
    record, servers, resources = template.record, {}, {}
    for name, stored in record.servers.items() if status else ():
        host = (hosts or {}).get(name, stored.pin)
        size = stored.takes["cpu"], stored.takes["memory"]
        servers[name] = Server(f"id-of-{name}", status, None, host, *size)
        resources[stored.resource] = Resource(servers[name].id, stack_status)
    stack = Stack("id", "stack", stack_status, (), record, "", template.resources, resources)
    deployed = {record.owner: Deployed(stack, record, servers)}
    return platform_with(deployed)


def platform_with(deployed):
    cloud = Cloud("project", has_sfc=False, has_dedicated_cpus=False, deployed=deployed)
    return OpenStackPlatform(settings=UNSTEERED, cloud=cloud)
