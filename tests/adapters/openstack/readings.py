"""What would be read of a running chain, for states that a lab passes through too quickly."""

from chainfit_adapters.openstack.deployed import Deployed, Resource, Server, Stack
from chainfit_adapters.openstack.platform import Cloud, OpenStackPlatform
from chainfit_adapters.openstack.template import chain_template


def platform_running(placement, hosts=None, stack_status="CREATE_COMPLETE", status="ACTIVE"):
    """With `status` None, Heat has made no server yet."""
    template = chain_template(placement, OpenStackPlatform(cloud=Cloud(has_sfc=False)))
    record, servers, resources = template.record, {}, {}
    for name, stored in record.servers.items() if status else ():
        host = (hosts or {}).get(name, stored.pin)
        size = stored.takes["cpu"], stored.takes["memory"]
        servers[name] = Server(f"id-of-{name}", status, None, host, *size)
        resources[stored.resource] = Resource(servers[name].id, stack_status)
    stack = Stack("id", "stack", stack_status, (), record, "", template.resources, resources)
    deployed = {record.owner: Deployed(stack, record, servers)}
    return OpenStackPlatform(cloud=Cloud("project", has_sfc=False, deployed=deployed))
