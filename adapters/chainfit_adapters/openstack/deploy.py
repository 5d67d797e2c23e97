"""Applying and deleting a chain: its shared instances' stacks, then its own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import SECOND
from chainfit_adapters.openstack import preflight
from chainfit_adapters.openstack.api import Api
from chainfit_adapters.openstack.classifiers import overlap, properties
from chainfit_adapters.openstack.deployed import Deployed, Stack
from chainfit_adapters.openstack.facts import read_cloud
from chainfit_adapters.openstack.heat import Heat
from chainfit_adapters.openstack.hosts import Hosts, Nodes
from chainfit_adapters.openstack.locks import Locks
from chainfit_adapters.openstack.options import classifiers_of, with_classifiers
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.servers import Servers
from chainfit_adapters.openstack.stacks import Stacks, stacks_of
from chainfit_adapters.openstack.steering import Steering, planned_groups
from chainfit_adapters.openstack.stored import (
    PORT_CHAIN,
    Owner,
    shared_owners,
)
from chainfit_adapters.openstack.sweeping import Sweeper, users_of
from chainfit_adapters.openstack.template import Template, chain_template, shared_template


class Deployer:
    def __init__(self, api: Api, settings: OpenStackSettings) -> None:
        timeout = settings.ready_timeout / SECOND
        self._api, self._settings = api, settings
        self.hosts, self.stacks = Hosts(api, settings), Stacks(api)
        self.servers, self.steering = Servers(api, timeout), Steering(api)
        self.locks = Locks()
        self._heat = Heat(api, self.stacks, timeout)
        self._sweeper = Sweeper(self.stacks, self._heat, self.steering, self.locks)

    def apply(self, placement: Placement, seen_on: Mapping[str, str], progress: Progress) -> None:
        """`seen_on` has the host of each server, by id, when the cloud was last observed."""
        owner = Owner.of(placement.key)
        nodes = self.hosts.read()  # first, since it is what a missing role stops
        try:
            with self.locks.of(owner), self.locks.claiming(shared_owners(placement)):
                self._apply(placement, nodes, seen_on, progress)
        except PlatformError:
            self._try_sweep(owner.namespace, progress)
            raise
        self._try_sweep(owner.namespace, progress)

    def delete(self, key: ChainKey, progress: Progress) -> bool:
        owner = Owner.of(key)
        with self.locks.of(owner):
            found = self._own_stacks(owner)
            for stack in found:
                if stack.status != "CREATE_IN_PROGRESS":  # which a deletion simply cancels
                    self._heat.settle(stack, progress)
                for running in self.servers.of_stacks([stack]).values():
                    for name, server in running.servers.items():
                        if server.migrating:  # or Nova may leak an allocation
                            self.servers.idle(server.id, name)
                self._heat.delete(stack, progress)
        # With no stack of its own, an interrupted apply may have got as far as a shared one.
        self._sweeper.sweep(key.namespace, progress, patient=not found)
        return bool(found)

    def _apply(
        self, placement: Placement, nodes: Nodes, seen_on: Mapping[str, str], progress: Progress
    ) -> None:
        owners = [Owner.of(placement.key), *shared_owners(placement)]
        if self._settle(owners[0], progress):
            nodes = self.hosts.read()
        for owner in owners[1:]:
            with self.locks.of(owner):
                if self._settle(owner, progress):
                    nodes = self.hosts.read()
        cloud = read_cloud(self._api, nodes.steps, self._deployed(owners))
        platform = OpenStackPlatform(settings=self._settings, cloud=cloud)
        if error := platform.validation_error(placement.chain):
            raise PlatformError(error)
        shared = [instance for instance in placement.instances if instance.shared]
        templates = [shared_template(placement.chain, instance, platform) for instance in shared]
        templates.append(chain_template(placement, platform))
        _check_unmoved(placement, cloud.deployed, seen_on)
        if changed := [t for t in templates if not _runs(t, cloud.deployed.get(t.record.owner))]:
            preflight.check_prerequisites(self._api, changed, cloud)
            preflight.check_room(changed, nodes)
        for instance in shared:
            self._apply_shared(placement, instance, platform, nodes, progress)
        for step in _steps(placement, cloud.deployed.get(owners[0]), platform):
            self._apply_chain(step, owners, platform, progress)

    def _apply_shared(
        self,
        placement: Placement,
        instance: Instance,
        platform: OpenStackPlatform,
        nodes: Nodes,
        progress: Progress,
    ) -> None:
        owner = Owner.holding(placement.key, instance)
        with self.locks.of(owner):  # another chain may be making it right now
            platform = self._refreshed(platform, [owner])
            template = shared_template(placement.chain, instance, platform)
            running = platform.cloud.deployed.get(owner)
            if running and template.new_servers and running.state(instance.name) != "missing":
                node = nodes.named.get(running.host(instance.name))
                others = users_of(owner, self.stacks.read()) - {placement.key}
                if others and node and not node.host.down:
                    raise StalePlanError(f"{instance.name} already serves {min(others)} elsewhere")
            self._write(template, running, progress)
            self._ensure_active(self._deployed([owner]), progress)

    def _apply_chain(
        self,
        placement: Placement,
        owners: list[Owner],
        platform: OpenStackPlatform,
        progress: Progress,
    ) -> None:
        platform = self._refreshed(platform, owners)
        running = platform.cloud.deployed.get(owners[0])
        port_chain = running.stack.physical_id(PORT_CHAIN) if running else ""
        former = self.steering.port_chains().get(port_chain, []) if port_chain else []
        try:
            self._write(chain_template(placement, platform), running, progress)
        except PlatformError:
            if running and running.record.placement:
                with suppress(PlatformError):  # a rollback can scramble the order as well
                    restored = [owners[0], *shared_owners(running.record.placement)]
                    self._put_in_order(owners[0], self._deployed(restored), former)
            _check_present(owners[1:], self._deployed(owners[1:]))
            raise
        deployed = self._deployed(owners)
        _check_present(owners, deployed)
        self._put_in_order(owners[0], deployed, former)
        self._ensure_active(deployed, progress)

    def _write(self, template: Template, running: Deployed | None, progress: Progress) -> None:
        if running is None:
            self._heat.create(template, progress)
            return
        vanished = self.steering.vanished(running.stack)
        if vanished or not _runs(template, running):
            self._heat.update(running.stack, template, vanished, progress)

    def _put_in_order(
        self, owner: Owner, deployed: Mapping[Owner, Deployed], former: list[str]
    ) -> None:
        if owner in deployed and (groups := planned_groups(deployed[owner], deployed)):
            port_chain = deployed[owner].stack.physical_id(PORT_CHAIN)
            self.steering.put_in_order(port_chain, groups, former)

    def _ensure_active(self, deployed: Mapping[Owner, Deployed], progress: Progress) -> None:
        for running in deployed.values():
            for name in running.record.servers:
                if running.state(name) == "missing":
                    raise PlatformError(f"the server {name} was lost; apply the chain again")
                self.servers.ensure_active(name, running.servers[name], progress)

    def _own_stacks(self, owner: Owner) -> list[Stack]:
        stacks = self.stacks.read()
        for stack in stacks:
            if stack.name == owner.stack_name and stack.fault:
                raise PlatformError(
                    f"the record of stack {stack.name} is unreadable: {stack.fault}"
                )
        return stacks_of(owner, stacks)

    def _settle(self, owner: Owner, progress: Progress) -> bool:
        """Sees an interrupted operation to its end. Whether there was one."""
        found = self._own_stacks(owner)
        unfinished = [stack for stack in found if not stack.whole or stack.busy or stack.emptied]
        for stack in unfinished:
            self._heat.settle(stack, progress)
        for stack in self._own_stacks(owner) if unfinished else ():
            if stack.emptied or stack.status == "DELETE_FAILED":
                self._heat.delete(stack, progress)
        if not found and any(stack.name == owner.stack_name for stack in self.stacks.read()):
            raise PlatformError(f"the stack {owner.stack_name} is not chainfit's; rename the chain")
        return bool(unfinished)

    def _deployed(self, owners: list[Owner]) -> dict[Owner, Deployed]:
        stacks = self.stacks.read() if owners else []
        return self.servers.of_stacks(s for s in stacks if s.record and s.record.owner in owners)

    def _refreshed(self, platform: OpenStackPlatform, owners: list[Owner]) -> OpenStackPlatform:
        return replace(platform, cloud=replace(platform.cloud, deployed=self._deployed(owners)))

    def _try_sweep(self, namespace: str, progress: Progress) -> None:
        """Its failure says nothing about the chain, and observations warn of what is left."""
        with suppress(PlatformError):
            self._sweeper.sweep(namespace, progress)


def _essence(placement: Placement | None) -> object:
    """All of a placement that a migration leaves as it is."""
    if placement is None:
        return None
    instances = [(i.name, i.function, i.ordinal, i.load) for i in placement.instances]
    links = [(link.source, link.target, link.bps) for link in placement.links]
    chain = placement.chain.as_written()
    return chain, placement.origin, placement.platform, placement.stages, instances, links


def _runs(template: Template, running: Deployed | None) -> bool:
    return (
        running is not None
        and running.stack.whole
        and running.stack.definitions.keys() == template.resources.keys()
        and _essence(running.record.placement) == _essence(template.record.placement)
    )


def _check_present(owners: list[Owner], deployed: Mapping[Owner, Deployed]) -> None:
    for owner in owners:
        if owner not in deployed:
            raise StalePlanError(f"the stack of {owner} was deleted meanwhile")


def _check_unmoved(
    placement: Placement, deployed: Mapping[Owner, Deployed], seen_on: Mapping[str, str]
) -> None:
    """A server that has moved since the plan was made must not be taken for one to replace."""
    for instance in placement.instances:
        running = deployed.get(Owner.holding(placement.key, instance))
        server = running.servers.get(instance.name) if running else None
        if not server or seen_on.get(server.id) != instance.host:
            continue
        if server.host not in (None, instance.host):
            raise StalePlanError(f"{instance.name} has moved to {server.host}")


def _steps(
    placement: Placement, running: Deployed | None, platform: OpenStackPlatform
) -> list[Placement]:
    """The versions to pass through: a classifier cannot be made while one that it overlaps exists.

    Each step is stored as the chain that it is, so an interrupted change is simply planned again.
    """
    if not (running and running.record.placement and platform.steers):
        return [placement]
    old, new = classifiers_of(running.record.placement.chain), classifiers_of(placement.chain)
    added = [properties(classifier) for classifier in new if classifier not in old]
    clear = tuple(c for c in old if not any(overlap(properties(c), other) for other in added))
    if clear == old:
        return [placement]
    before = [replace(placement, chain=with_classifiers(placement.chain, c)) for c in (old, clear)]
    return [*before, placement]
