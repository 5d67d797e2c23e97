"""Templates from placements: one for a chain, and one for each shared instance.

Heat replaces a server in place by first taking its ports away, and resizes one onto any host. So a
server's definition never changes: one that is kept is copied from the running template, and its
successor is another resource with ports of its own. As the groups and the record depend on every
server, Heat steers to the new ones only when all run, and deletes the old ones after that.
"""

import json
from itertools import count
from typing import Any

from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ServiceChain
from chainfit.model.change import diff
from chainfit.model.names import digest
from chainfit.model.placement import Instance, Placement
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.hot import Definition
from chainfit_adapters.openstack.model.options import fingerprint
from chainfit_adapters.openstack.model.pins import new_pin
from chainfit_adapters.openstack.model.stored import RECORD, Owner, ServerRecord, StackRecord
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.servers import kept_server, new_server
from chainfit_adapters.openstack.rendering.template import Template
from chainfit_adapters.openstack.steering import definitions as steering
from chainfit_adapters.openstack.steering.definitions import PORT_CHAIN, SHARED_GROUP


def chain_template(placement: Placement, platform: OpenStackPlatform) -> Template:
    owner = Owner.of(placement.key)
    builder = _Builder(owner, platform)
    for step in diff(platform.cloud.running_placement(owner), placement, platform).steps:
        if step.after and not step.after.shared:
            # One that stops first has had an update of its own, which has made it as placed.
            may_keep = step.action == "keep" or step.stops_first
            builder.add_server(placement.chain, step.after, may_keep)
    return _with_steering(builder, placement, platform, platform.settings.steering)


def recreation_template(placement: Placement, name: str, platform: OpenStackPlatform) -> Template:
    """The running version of the chain, with only this instance as `placement` has it."""
    owner = Owner.of(placement.key)
    builder = _Builder(owner, platform)
    running = platform.cloud.running_placement(owner)
    assert running is not None
    successor = placement.instance(name)
    for instance in running.instances:
        if instance.name == name:
            builder.add_server(placement.chain, successor, may_keep=False)
        elif not instance.shared:
            builder.keep_server(instance.name)
    steers = PORT_CHAIN in platform.cloud.deployed[owner].stack.definitions
    return _with_steering(builder, running.with_instance(successor), platform, steers)


def _with_steering(
    builder: "_Builder", placement: Placement, platform: OpenStackPlatform, steers: bool
) -> Template:
    owner = Owner.of(placement.key)
    groups: list[Any] = []
    for (function,) in placement.stages if steers else ():
        instances = placement.instances_of(function)
        if instances[0].shared:
            groups.append(_shared_group_name(Owner.holding(placement.key, instances[0]), platform))
        else:
            resource = steering.group_name(function)
            builder.add_group(resource, f"{owner.stack_name}.{function}", instances)
            groups.append(hot.ref(resource))
    if groups:
        builder.resources |= steering.port_chain(placement.chain, groups)
    return builder.finish(placement)


def shared_template(
    chain: ServiceChain, instance: Instance, platform: OpenStackPlatform
) -> Template:
    owner = Owner.holding(chain.key, instance)
    running = platform.cloud.deployed.get(owner)
    builder = _Builder(owner, platform)
    builder.add_server(chain, instance, may_keep=True)
    others_steer = running and SHARED_GROUP in running.stack.definitions
    if platform.settings.steering or others_steer:
        builder.add_group(SHARED_GROUP, _shared_group_name(owner, platform), [instance])
    return builder.finish()


def _shared_group_name(owner: Owner, platform: OpenStackPlatform) -> str:
    """Chains find the group by name, and an admin sees the groups of every project."""
    running = platform.cloud.deployed.get(owner)
    if running and SHARED_GROUP in running.stack.definitions:
        return str(running.stack.definitions[SHARED_GROUP]["properties"]["name"])
    return ".".join(filter(None, (owner.stack_name, platform.cloud.project)))


class _Builder:
    def __init__(self, owner: Owner, platform: OpenStackPlatform) -> None:
        self.resources: dict[str, Definition] = {}
        self._owner = owner
        self._platform = platform
        self._running = platform.cloud.deployed.get(owner)
        self._servers: dict[str, ServerRecord] = {}
        self._kept: set[str] = set()

    def add_server(self, chain: ServiceChain, instance: Instance, may_keep: bool) -> None:
        """Even with `may_keep`, a server that is lost or is not as placed gets a successor."""
        mark = fingerprint(chain, instance.workload(chain.spec))
        if may_keep and self._platform.cloud.runs_as_placed(self._owner, instance, mark):
            self.keep_server(instance.name)
        else:
            self._add_new_server(chain, instance, mark)

    def keep_server(self, name: str) -> None:
        assert self._running is not None
        stored = self._running.record.servers[name]
        self._servers[name] = stored
        self._kept.add(name)
        self.resources |= kept_server(self._running.stack.definitions, stored.resource)

    def add_group(self, resource: str, name: str, instances: list[Instance]) -> None:
        pairs = {}
        for instance in instances:
            server = self._servers[instance.name]
            pairs[steering.pair_name(server, instance.host)] = steering.pair(instance.name, server)
        self.resources |= pairs
        self.resources[resource] = steering.group(name, list(pairs), self._server_resources())

    def finish(self, placement: Placement | None = None) -> Template:
        record = StackRecord(self._owner, self._servers, placement)
        last = [name for name in (PORT_CHAIN, SHARED_GROUP) if name in self.resources]
        self.resources[RECORD] = hot.resource(
            "OS::Heat::Value", self._server_resources() + last, type="string", value=record.text()
        )
        network = self._platform.cloud.default_network(self._owner)
        return Template(record, self.resources, network, frozenset(self._kept))

    def _add_new_server(self, chain: ServiceChain, instance: Instance, mark: str) -> None:
        platform = self._platform
        workload = instance.workload(chain.spec)
        sizing = platform.sizing(chain, workload)
        guest = sizing.smallest({**workload.per_instance, **instance.resources})
        if guest is None:
            raise UnsafePlanError(f"no flavor is large enough for {instance.name}")
        name = self._unused_name(instance, mark, guest.takes)
        by_trait = platform.settings.pin == "trait"
        trait = new_pin(platform.cloud.project, self._owner, name) if by_trait else None
        self._servers[instance.name] = ServerRecord(name, instance.host, mark, guest.takes)
        self.resources |= new_server(name, instance, self._owner, sizing, guest.flavor, trait)

    def _unused_name(self, instance: Instance, mark: str, takes: dict[str, int]) -> str:
        stack = self._running.stack if self._running else None
        taken = {*stack.definitions, *stack.resources} if stack else set()
        parts = (instance.host, mark, json.dumps(takes, sort_keys=True))
        names = (f"{instance.name}.{digest(*parts, str(n))[:6]}" for n in count())
        return next(name for name in names if name not in taken)

    def _server_resources(self) -> list[str]:
        return [server.resource for server in self._servers.values()]
