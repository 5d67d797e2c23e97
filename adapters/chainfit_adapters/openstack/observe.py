"""From what was read of hosts, stacks and servers to a Snapshot."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from chainfit.model.placement import Instance, Placement, State
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Substrate
from chainfit_adapters.openstack.deployed import Deployed, Stack
from chainfit_adapters.openstack.hosts import Node, Nodes
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.steering import planned_groups
from chainfit_adapters.openstack.stored import PORT_CHAIN, Owner, shared_owners


def snapshot_of(
    nodes: Nodes,
    stacks: Sequence[Stack],
    port_chains: Mapping[str, list[str]],
    platform: OpenStackPlatform,
) -> Snapshot:
    deployed = platform.cloud.deployed
    used = {owner for owner in deployed if not owner.shared}
    used.update(o for d in deployed.values() if (p := d.record.placement) for o in shared_owners(p))
    ours: dict[str, dict[str, Mapping[str, int]]] = {name: {} for name in nodes.named}
    allocated = set()
    for owner in sorted(used & deployed.keys()):
        for name, stored in deployed[owner].record.servers.items():
            host = deployed[owner].host(name)
            if host in ours and (key := _consumer(deployed[owner], name, nodes, ours[host])):
                ours[host][key] = stored.takes
                allocated.add((owner, name))
    chains = []
    for chain in deployed.values():
        if placement := chain.record.placement:
            instances = [_instance(placement, i, deployed, allocated) for i in placement.instances]
            if fault := _unfinished(chain, deployed, port_chains):
                instances = _held(instances, fault, "starting" if chain.stack.busy else "drifted")
            chains.append(replace(placement, instances=tuple(instances)))
    hosts = tuple(_host(node, ours[name]) for name, node in nodes.named.items())
    warnings = (*nodes.warnings, *_warnings(stacks, deployed, used))
    return Snapshot(Substrate(hosts, cpu_step=platform.cpu_step), tuple(chains), platform, warnings)


def _consumer(
    stack: Deployed, name: str, nodes: Nodes, claimed: Mapping[str, object]
) -> str | None:
    """The allocation that stands for the instance on its host.

    That of a lost or altered server is not counted as its own: its successor needs room beside it.
    """
    server = stack.servers.get(name)
    if server is None or stack.state(name) == "missing":
        return None
    consumers = nodes.named[stack.host(name)].tree.consumers
    if server.id in consumers:
        return server.id
    if server.migrating:  # the migration holds the source's allocation, under an id of its own
        takes = stack.record.servers[name].takes
        return next(
            (c for c, held in consumers.items() if held == takes and c not in claimed), None
        )
    return None


def _instance(
    placement: Placement,
    instance: Instance,
    deployed: Mapping[Owner, Deployed],
    allocated: set[tuple[Owner, str]],
) -> Instance:
    owner, name = Owner.holding(placement.key, instance), instance.name
    stack = deployed.get(owner)
    if stack is None or name not in stack.record.servers:
        return instance._replace(state="missing")
    state, server = stack.state(name), stack.servers.get(name)
    if state == "starting" and (owner, name) not in allocated and name not in stack.doubts:
        state = "waiting"
    hold = stack.doubts.get(name) or (server.hold if server else "")
    if not stack.stack.whole:
        hold = hold or f"its stack is {stack.stack.status}"
        state = "starting" if state == "ready" and owner.shared else state
    return instance._replace(
        host=stack.host(name),
        resources=stack.record.servers[name].takes,
        state=state,
        hold=hold,
        moved_at=server.moved_at if server else None,
    )


def _unfinished(
    chain: Deployed, deployed: Mapping[Owner, Deployed], port_chains: Mapping[str, list[str]]
) -> str:
    if not chain.stack.whole:
        return f"its stack is {chain.stack.status}"
    if port_chains.get(chain.stack.physical_id(PORT_CHAIN), []) != planned_groups(chain, deployed):
        return "its port chain is not as planned"
    return ""


def _held(instances: list[Instance], fault: str, state: State) -> list[Instance]:
    """A chain whose servers all run is still not ready while something else is amiss."""
    if any(instance.state != "ready" for instance in instances):
        return instances
    own = [instance for instance in instances if not instance.shared] or instances
    return [i._replace(state=state, hold=fault) if i in own else i for i in instances]


def _host(node: Node, ours: Mapping[str, Mapping[str, int]]) -> Host:
    used: Counter[str] = Counter()
    for consumer, held in node.tree.consumers.items():
        used += Counter(held) - Counter(ours.get(consumer, {}))
    occupied = any(consumer not in ours for consumer in node.tree.consumers)
    return node.host.used_by(dict(used), occupied)


def _warnings(
    stacks: Sequence[Stack], deployed: Mapping[Owner, Deployed], used: set[Owner]
) -> Iterator[str]:
    for stack in stacks:
        if stack.fault:
            yield f"stack {stack.name} has a record that cannot be read: {stack.fault}"
        elif stack.emptied and not stack.busy:
            yield f"stack {stack.name} is left over ({stack.status}); apply or delete its chain"
        elif stack.record and (first := deployed[stack.record.owner].stack).id != stack.id:
            yield f"stack {stack.name} runs the same as {first.name}; delete one of them"
        elif stack.record and stack.record.owner not in used and not stack.busy:
            yield f"stack {stack.name} serves no chain; the next apply or delete removes it"
    for running in deployed.values():
        for name, doubt in running.doubts.items():
            yield f"{name} of stack {running.stack.name} is held: {doubt}"
