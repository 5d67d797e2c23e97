"""Applying and deleting a chain: the stacks of its shared instances, and its own."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from chainfit.adapter import HostRefusedError, Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.change import Change, diff
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import SECOND
from chainfit.model.snapshot import HostRefusal
from chainfit_adapters.openstack.changing import preflight
from chainfit_adapters.openstack.changing.heat import NoValidHostError
from chainfit_adapters.openstack.changing.locks import Locks
from chainfit_adapters.openstack.changing.servers import delete_server, ensure_active
from chainfit_adapters.openstack.changing.stacks import StackWriter
from chainfit_adapters.openstack.changing.sweeping import Sweeper
from chainfit_adapters.openstack.client.api import Api
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.options import classifiers_of, is_symmetric, with_traffic_of
from chainfit_adapters.openstack.model.stored import Owner, shared_owners
from chainfit_adapters.openstack.observing.catalog import read_cloud
from chainfit_adapters.openstack.observing.hosts import Hosts, Nodes
from chainfit_adapters.openstack.observing.servers import Servers
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.rendering.stacks import (
    chain_template,
    recreation_template,
    shared_template,
)
from chainfit_adapters.openstack.steering.limits import compatible_classifiers


@dataclass(frozen=True)
class Deployer:
    api: Api
    settings: OpenStackSettings
    hosts: Hosts
    servers: Servers
    writer: StackWriter
    sweeper: Sweeper
    locks: Locks

    def apply(self, placement: Placement, seen_on: Mapping[str, str], progress: Progress) -> None:
        """`seen_on` has the host of each server, by id, when the cloud was last observed."""
        owner = Owner.of(placement.key)
        nodes = self.hosts.read()  # It comes first because it shows at once if a role is missing.
        try:
            with self.locks.of(owner), self.locks.claiming(shared_owners(placement)):
                self._apply(placement, nodes, seen_on, progress)
        except PlatformError as error:
            self._try_sweep(owner.namespace, progress)
            if isinstance(error, NoValidHostError):
                raise _refused(placement, error) from None
            raise
        self._try_sweep(owner.namespace, progress)

    def delete(self, key: ChainKey, progress: Progress) -> bool:
        owner = Owner.of(key)
        with self.locks.of(owner):
            found = self.writer.delete(owner, progress)
        # With no stack of its own, an interrupted apply may have got as far as a shared one.
        self.sweeper.sweep(key.namespace, progress, patient=not found)
        return found

    def _apply(
        self, placement: Placement, nodes: Nodes, seen_on: Mapping[str, str], progress: Progress
    ) -> None:
        own = Owner.of(placement.key)
        owners = [own, *shared_owners(placement)]
        interrupted = self._catch_up(own, progress)
        for owner in owners[1:]:
            with self.locks.of(owner):
                interrupted |= self._catch_up(owner, progress)
        if interrupted:
            nodes = self.hosts.read()
        cloud = read_cloud(self.api, nodes, self.writer.read(owners))
        platform = OpenStackPlatform(settings=self.settings, cloud=cloud)
        if invalid := platform.validation_error(placement.chain):
            raise PlatformError(invalid)
        _check_unmoved(placement, cloud.deployed, seen_on)
        preflight.check(self.api, placement, platform, nodes, progress)
        for instance in placement.instances:
            if instance.shared:
                self._apply_shared(placement, instance, platform, nodes, progress)
        change = diff(cloud.running_placement(own), placement, platform)
        try:
            self._carry_out(change, platform, progress)
        except PlatformError as error:
            self._read_all(owners[1:])  # A shared stack that was deleted explains the failure.
            self._go_back(change, platform, error, progress)
            raise
        for running in self._read_all(owners).values():
            ensure_active(self.api, self.servers, running, progress)

    def _catch_up(self, owner: Owner, progress: Progress) -> bool:
        """Finishes what others left undone. Returns whether that was a stack operation."""
        interrupted = self.writer.settle(owner, progress)
        try:
            self.writer.follow_servers(owner, progress)
        except PlatformError as error:  # The change may replace the very server that stops this.
            progress(f"steering could not follow a server that has moved: {error}")
        return interrupted

    def _apply_shared(
        self,
        placement: Placement,
        instance: Instance,
        platform: OpenStackPlatform,
        nodes: Nodes,
        progress: Progress,
    ) -> None:
        owner = Owner.holding(placement.key, instance)
        with self.locks.of(owner):  # Another chain may be making it right now.
            platform = self._refreshed(platform, [owner])
            template = shared_template(placement.chain, instance, platform)
            running = platform.cloud.deployed.get(owner)
            if running and template.new_servers and running.runs(instance.name):
                node = nodes.named.get(running.host(instance.name))
                others = self.sweeper.users_of(owner) - {placement.key}
                if others and node and not node.host.down:
                    raise StalePlanError(f"{instance.name} already serves {min(others)} elsewhere")
            self.writer.write(template, running, progress)
            ensure_active(self.api, self.servers, self._read_all([owner])[owner], progress)

    def _carry_out(self, change: Change, platform: OpenStackPlatform, progress: Progress) -> None:
        """Brings the chain's own stack to the placement that the change leads to."""
        placement = change.after
        assert placement is not None
        own = Owner.of(placement.key)
        owners = [own, *shared_owners(placement), *shared_owners(change.before or placement)]
        for step in change.steps:
            if step.stops_first and not step.instance.shared:
                self._recreate(
                    placement, step.instance, self._refreshed(platform, owners), progress
                )
        running = self.writer.read([own]).get(own) if self.settings.steering else None
        for version in (*_versions(placement, running), placement):
            platform = self._refreshed(platform, owners)
            template = chain_template(version, platform)
            self.writer.write(template, platform.cloud.deployed.get(own), progress)

    def _recreate(
        self,
        placement: Placement,
        instance: Instance,
        platform: OpenStackPlatform,
        progress: Progress,
    ) -> None:
        """Deletes the instance's server, and then has Heat make its successor in that room."""
        own = Owner.of(placement.key)
        if instance.name not in chain_template(placement, platform).new_servers:
            return
        running = self._read_all([own])[own]
        template = recreation_template(placement, instance.name, platform)
        if server := running.servers.get(instance.name):
            self.writer.prepare_recreation(running, instance.name, template)
            progress(f"deleting {instance.name}, to make room for its successor")
            timeout = self.settings.ready_timeout / SECOND
            delete_server(self.api, self.servers, server.id, instance.name, timeout)
        self.writer.write(template, running, progress)

    def _go_back(
        self, change: Change, platform: OpenStackPlatform, error: PlatformError, progress: Progress
    ) -> None:
        """A stack update undoes only itself, and a change may have taken several steps."""
        if change.before is None:
            return
        own = Owner.of(change.before.key)
        reached = self._read_all([own])[own].record.placement
        is_unchanged = reached is not None and reached.chain == change.before.chain
        if is_unchanged and not any(step.stops_first for step in change.steps):
            return
        try:
            self._carry_out(change.reversed(), platform, progress)
        except PlatformError as second:
            raise PlatformError(
                f"{error}; but going back to the former version failed: {second}"
            ) from None

    def _read_all(self, owners: list[Owner]) -> dict[Owner, Deployed]:
        deployed = self.writer.read(owners)
        for owner in owners:
            if owner not in deployed:
                raise StalePlanError(f"the stack of {owner} was deleted meanwhile")
        return deployed

    def _refreshed(self, platform: OpenStackPlatform, owners: list[Owner]) -> OpenStackPlatform:
        return replace(platform, cloud=replace(platform.cloud, deployed=self.writer.read(owners)))

    def _try_sweep(self, namespace: str, progress: Progress) -> None:
        """Its failure says nothing about the chain, and observations warn of what is left."""
        with suppress(PlatformError):
            self.sweeper.sweep(namespace, progress)


def _refused(placement: Placement, error: NoValidHostError) -> HostRefusedError:
    refusals = [
        HostRefusal(placement.key, instance.function, instance.host, error.reason)
        for instance in placement.instances
        if instance.name in error.instances
    ]
    return HostRefusedError(str(error), refusals)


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


def _versions(placement: Placement, running: Deployed | None) -> list[Placement]:
    """The versions to pass through where old steering must go before the new can be made.

    The first starts the new servers under the old steering, since that is the step which may fail.
    Each is stored as the chain that it is, so an interrupted change is simply planned again.
    """
    if not (running and running.record.placement):
        return []
    old = running.record.placement.chain
    new = placement.chain
    selections = dict.fromkeys([classifiers_of(old), compatible_classifiers(old, new)])
    if len(selections) == 1 and is_symmetric(old) == is_symmetric(new):
        return []
    return [replace(placement, chain=with_traffic_of(new, old, kept)) for kept in selections]
