"""From what was read of hosts, stacks and servers to a Snapshot."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from chainfit.model.placement import Instance, Placement, State
from chainfit.model.quantity import CPU, Resources
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.openstack.model.cloud import Cloud
from chainfit_adapters.openstack.model.deployed import Deployed, Stack
from chainfit_adapters.openstack.model.options import fingerprint
from chainfit_adapters.openstack.model.resources import from_placement, plain_size
from chainfit_adapters.openstack.model.stored import Owner, shared_owners
from chainfit_adapters.openstack.observing.hosts import Node, Nodes
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.steering.definitions import PORT_CHAIN, stale_pairs
from chainfit_adapters.openstack.steering.state import SteeringState, drift


def snapshot_of(
    nodes: Nodes, stacks: Sequence[Stack], steering: SteeringState, platform: OpenStackPlatform
) -> Snapshot:
    cloud = platform.cloud
    deployed = cloud.deployed
    in_use = {owner for owner in deployed if not owner.shared}
    for running in deployed.values():
        in_use.update(shared_owners(running.record.placement) if running.record.placement else ())
    ours: dict[str, dict[str, Resources]] = {name: {} for name in nodes.named}
    allocated = set()
    for owner in sorted(in_use & deployed.keys()):
        running = deployed[owner]
        for name in running.record.servers:
            host = running.host(name)
            if host in ours and (consumer := _consumer(running, name, nodes, ours[host])):
                ours[host][consumer] = cloud.resources_of(running, name)
                allocated.add((owner, name))
    chains = tuple(
        _placement(running, running.record.placement, cloud, steering, allocated)
        for running in deployed.values()
        if running.record.placement
    )
    hosts = tuple(_host(node, ours[name], cloud) for name, node in nodes.named.items())
    warnings = (*nodes.warnings, *_warnings(stacks, cloud, in_use))
    return Snapshot(Substrate(hosts, cpu_step=platform.cpu_step), chains, platform, warnings)


def _consumer(
    running: Deployed, name: str, nodes: Nodes, claimed: Mapping[str, object]
) -> str | None:
    """The allocation that stands for the instance on its host.

    That of a lost or altered server is not counted as its own: its successor needs room beside it.
    """
    server = running.servers.get(name)
    if server is None or not running.runs(name):
        return None
    consumers = nodes.named[running.host(name)].tree.consumers
    if server.id in consumers:
        return server.id
    if not server.migrating:
        return None
    # The migration holds the allocation on the source, under an id of its own.
    takes = plain_size(running.record.servers[name].takes)
    for consumer, held in consumers.items():
        amounts = from_placement(held, cpu_classes=False)
        # An isolated emulator thread takes one CPU more than the guest has.
        alike = (
            amounts.get(CPU, 0) - takes[CPU] in (0, 1000) and amounts | {CPU: takes[CPU]} == takes
        )
        if alike and consumer not in claimed:
            return consumer
    return None


def _placement(
    running: Deployed,
    stored: Placement,
    cloud: Cloud,
    steering: SteeringState,
    allocated: set[tuple[Owner, str]],
) -> Placement:
    stack = running.stack
    instances = [_instance(stored, i, cloud, allocated) for i in stored.instances]
    stacks = [running, *filter(None, map(cloud.deployed.get, shared_owners(stored)))]
    if not stack.whole:
        fault = f"its stack is {stack.status}"
    else:
        drifts = (drift(each, cloud.deployed, steering) for each in stacks if each.stack.whole)
        fault = next(filter(None, drifts), "") or _half_recreated(running, stored)
    if fault:
        instances = _held(instances, fault, "starting" if stack.busy else "drifted")
    # An update keeps the former servers and their steering until the new ones run.
    updating = any(each.stack.status.startswith(("UPDATE_IN", "ROLLBACK_IN")) for each in stacks)
    steered = (
        PORT_CHAIN not in stack.definitions or stack.physical_id(PORT_CHAIN) in steering.chains
    )
    lost = any(instance.state == "missing" for instance in instances)
    serving = updating and steered and not lost and not stack.status.startswith("CREATE_IN")
    return replace(stored, instances=tuple(instances), serving=serving)


def _half_recreated(running: Deployed, stored: Placement) -> str:
    for name, server in running.record.servers.items():
        workload = stored.instance(name).workload(stored.chain.spec)
        if server.fingerprint != fingerprint(stored.chain, workload):
            return f"{name} was recreated by a change that did not finish"
    return ""


def _instance(
    placement: Placement, instance: Instance, cloud: Cloud, allocated: set[tuple[Owner, str]]
) -> Instance:
    name = instance.name
    owner = Owner.holding(placement.key, instance)
    running = cloud.deployed.get(owner)
    if running is None or name not in running.record.servers:
        return instance._replace(state="missing")
    state = running.state(name)
    server = running.servers.get(name)
    if state == "starting" and (owner, name) not in allocated and name not in running.doubts:
        state = "waiting"
    hold = running.doubts.get(name) or (server.hold if server else "")
    if not running.stack.whole:
        hold = hold or f"its stack is {running.stack.status}"
        state = "starting" if state == "ready" and owner.shared else state
    return instance._replace(
        host=running.host(name),
        resources=cloud.resources_of(running, name),
        state=state,
        hold=hold,
        moved_at=server.moved_at if server else None,
    )


def _held(instances: list[Instance], fault: str, state: State) -> list[Instance]:
    """A chain whose servers all run is still not ready while something else is amiss."""
    if any(instance.state != "ready" for instance in instances):
        return instances
    own = [instance for instance in instances if not instance.shared] or instances
    return [i._replace(state=state, hold=fault) if i in own else i for i in instances]


def _host(node: Node, ours: Mapping[str, Resources], cloud: Cloud) -> Host:
    """The host with only what others take from it. `ours` is by consumer."""
    used: Counter[str] = Counter()
    for consumer, held in node.tree.consumers.items():
        amounts = from_placement(held, cloud.has_dedicated_cpus)
        used += Counter(amounts) - Counter(ours.get(consumer, {}))
    occupied = any(consumer not in ours for consumer in node.tree.consumers)
    host = replace(
        node.host,
        bandwidth=node.tree.bandwidth(without=ours),
        device_pools=node.tree.device_pools(without=ours),
    )
    return host.used_by(dict(used), occupied)


def _warnings(stacks: Sequence[Stack], cloud: Cloud, in_use: set[Owner]) -> Iterator[str]:
    deployed = cloud.deployed
    if cloud.image_error:
        yield f"what images ask of their hosts is not known: {cloud.image_error}"
    for stack in stacks:
        if stack.fault:
            yield f"stack {stack.name} has a record that cannot be read: {stack.fault}"
        elif stack.emptied and not stack.busy:
            yield f"stack {stack.name} is left over ({stack.status}); apply or delete its chain"
        elif stack.record and (first := deployed[stack.record.owner].stack).id != stack.id:
            yield f"stack {stack.name} runs the same as {first.name}; delete one of them"
        elif stack.record and stack.record.owner not in in_use and not stack.busy:
            yield f"stack {stack.name} serves no chain; the next apply or delete removes it"
    for running in deployed.values():
        for name, doubt in running.doubts.items():
            yield f"{name} of stack {running.stack.name} is held: {doubt}"
        for name in stale_pairs(running) if not running.stack.busy else ():
            yield f"{name} has moved, but its traffic has not; apply its chain again"
