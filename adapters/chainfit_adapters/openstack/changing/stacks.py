"""Bringing one stack to a template, together with the steering that Heat does not watch.

Callers hold the stack's lock.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit_adapters.openstack.changing.heat import Heat, StackFailedError
from chainfit_adapters.openstack.changing.pins import Pins
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.deployed import Deployed, Stack
from chainfit_adapters.openstack.model.pins import pin_of, pinned_servers
from chainfit_adapters.openstack.model.stored import Owner, shared_owners
from chainfit_adapters.openstack.observing.servers import Servers
from chainfit_adapters.openstack.observing.stacks import Stacks, stacks_of
from chainfit_adapters.openstack.rendering.template import Template
from chainfit_adapters.openstack.steering import definitions as steering
from chainfit_adapters.openstack.steering.definitions import PORT_CHAIN
from chainfit_adapters.openstack.steering.port_chains import PortChains
from chainfit_adapters.openstack.steering.state import SteeringState, planned_state


class StackWriter:
    def __init__(
        self, stacks: Stacks, servers: Servers, heat: Heat, port_chains: PortChains, pins: Pins
    ) -> None:
        self._stacks = stacks
        self._servers = servers
        self._heat = heat
        self._port_chains = port_chains
        self._pins = pins

    def read(self, owners: Collection[Owner]) -> dict[Owner, Deployed]:
        stacks = self._stacks.read() if owners else []
        return self._servers.of_stacks(s for s in stacks if s.record and s.record.owner in owners)

    def settle(self, owner: Owner, progress: Progress) -> bool:
        """Sees an interrupted operation to its end. Returns whether there was one."""
        found = self._own_stacks(owner)
        unfinished = [stack for stack in found if not stack.whole or stack.busy or stack.emptied]
        for stack in unfinished:
            self._heat.settle(stack, progress)
        for stack in self._own_stacks(owner) if unfinished else ():
            if stack.emptied or stack.status == "DELETE_FAILED":
                self._heat.delete(stack, progress)
        if not found and any(stack.name == owner.stack_name for stack in self._stacks.read()):
            raise PlatformError(f"the stack {owner.stack_name} is not chainfit's; rename the chain")
        return bool(unfinished)

    def write(self, template: Template, running: Deployed | None, progress: Progress) -> None:
        """On failure the former version remains, or nothing, unless the message says otherwise."""
        pins = {
            trait: server.pin
            for server in template.new_servers.values()
            if (trait := pin_of(template.resources, server.resource))
        }
        try:
            self._pins.place(pins)
            if running is None:
                self._heat.create(template, progress)
            else:
                self._update(template, running, progress)
        finally:
            if pins or (running and pinned_servers(running)):
                self._tidy_pins(template.record.owner)

    def prepare_move(self, running: Deployed, name: str, target: str, progress: Progress) -> None:
        """It also shows, before the server moves, that Heat can still update the stack."""
        if _groups(running.stack):
            self._add_blackholes(running, {name: target}, progress)
        if trait := pin_of(running.stack.definitions, running.record.servers[name].resource):
            self._pins.add(trait, target)

    def prepare_recreation(self, running: Deployed, name: str, template: Template) -> None:
        """Has Heat check the template, and gives the instance's traffic to its peers, if any."""
        self._heat.validate(running.stack, template)
        pair = steering.pair_name(running.record.servers[name], running.host(name))
        if pair_id := running.stack.physical_id(pair):
            self._port_chains.leave_to_others(pair_id)

    def follow_servers(self, owner: Owner, progress: Progress) -> None:
        """Steers to each server where it is now, and clears away what a move needed."""
        running = self.read([owner]).get(owner)
        if running is None:
            return
        if stale := steering.stale_pairs(running):
            self._add_blackholes(running, {name: running.host(name) for name in stale}, progress)
            running = self._current(owner)
            stack = running.stack
            servers = running.record.servers
            self._port_chains.withdraw(
                {
                    stack.physical_id(pair): stack.physical_id(
                        steering.blackhole_name(servers[name])
                    )
                    for name, pair in steering.stale_pairs(running).items()
                }
            )
        if steering.has_blackholes(running.stack.definitions):
            # There is no way back from here: the former pairs are gone, and led nowhere.
            template = Template.of(running, steering.with_current_pairs(running))
            self._carry_out(template, running, self._port_chains.read(), progress)
        if stale:
            self._port_chains.rebuild_if_sharing_ports(_groups(running.stack))
        if pinned_servers(running):
            self._tidy_pins(owner)

    def delete(self, owner: Owner, progress: Progress) -> bool:
        """Returns whether it had a stack."""
        found = self._own_stacks(owner)
        for stack in found:
            if stack.status != "CREATE_IN_PROGRESS":  # A deletion simply cancels a creation.
                self._heat.settle(stack, progress)
            for running in self._servers.of_stacks([stack]).values():
                for name, server in running.servers.items():
                    if server.migrating:  # Deleting it now might leak an allocation.
                        self._servers.idle(server.id, name)
            self._delete(stack, progress)
        self._tidy_pins(owner)
        return bool(found)

    def _delete(self, stack: Stack, progress: Progress) -> None:
        chain_id = stack.physical_id(PORT_CHAIN)
        neighbours = self._port_chains.sharing_ports().get(chain_id, set()) if chain_id else set()
        if neighbours:
            with suppress(PlatformError):  # A broken chain must still be deletable.
                self._port_chains.rebuild([chain_id])
        self._heat.delete(stack, progress)
        self._port_chains.rebuild(neighbours)

    def _update(self, template: Template, running: Deployed, progress: Progress) -> None:
        steers = _groups(running.stack) or hot.of_type(template.resources, steering.GROUP)
        former = self._port_chains.read() if steers else SteeringState()
        if template.is_that_of(running) and not self._port_chains.vanished(running.stack):
            self._restore_steering(template.record.owner, former)
            return
        self._port_chains.rebuild_if_sharing_ports(_groups(running.stack))
        try:
            self._carry_out(template, running, former, progress)
        except StackFailedError as error:
            self._go_back(running, error, progress)
            raise error.with_outcome("the former version stays") from None
        if template.new_servers and template.record.owner.shared:
            self._port_chains.rebuild_if_sharing_ports(_groups(running.stack))

    def _carry_out(
        self, template: Template, running: Deployed, former: SteeringState, progress: Progress
    ) -> None:
        stack = running.stack
        replies_change = steering.steers_replies(template.resources) != steering.steers_replies(
            stack.definitions
        )
        # Heat would make the new port chain first, which Neutron refuses beside the old one.
        if replies_change and PORT_CHAIN in template.resources and stack.physical_id(PORT_CHAIN):
            self._port_chains.delete_chain(stack.physical_id(PORT_CHAIN))
        self._heat.update(stack, template, self._port_chains.vanished(stack), progress)
        self._restore_steering(template.record.owner, former)

    def _go_back(self, former: Deployed, failure: StackFailedError, progress: Progress) -> None:
        """Carries out the former template, as far as Heat's own rollback has not."""
        owner = former.record.owner
        try:
            running = self._current(owner)
            scrambled = self._port_chains.read() if _groups(former.stack) else SteeringState()
            if not running.stack.whole or self._port_chains.vanished(running.stack):
                self._carry_out(Template.of(former), running, scrambled, progress)
            self._restore_steering(owner, scrambled, rebuild=failure.touched_steering)
        except PlatformError as error:
            raise PlatformError(
                f"{failure}; going back failed too, so apply the chain again: {error}"
            ) from None

    def _restore_steering(self, owner: Owner, former: SteeringState, rebuild: bool = False) -> None:
        running = self._current(owner)
        if _groups(running.stack):
            placement = running.record.placement
            deployed = self.read(shared_owners(placement) if placement else []) | {owner: running}
            self._port_chains.restore(planned_state(running, deployed), former, rebuild)

    def _add_blackholes(
        self, running: Deployed, hosts: Mapping[str, str], progress: Progress
    ) -> None:
        resources = steering.with_blackholes(running, hosts)
        if resources.keys() != running.stack.definitions.keys():
            try:
                self._heat.update(running.stack, Template.of(running, resources), (), progress)
            except StackFailedError as error:
                raise error.with_outcome("its steering is as it was") from None

    def _current(self, owner: Owner) -> Deployed:
        running = self.read([owner]).get(owner)
        if running is None:
            raise StalePlanError(f"the stack of {owner} was deleted meanwhile")
        return running

    def _own_stacks(self, owner: Owner) -> list[Stack]:
        stacks = self._stacks.read()
        for stack in stacks:
            if stack.name == owner.stack_name and stack.fault:
                raise PlatformError(
                    f"the record of stack {stack.name} is unreadable: {stack.fault}"
                )
        return stacks_of(owner, stacks)

    def _tidy_pins(self, owner: Owner) -> None:
        with suppress(PlatformError):  # A trait too many does no harm, and goes next time.
            self._pins.tidy(owner, self.read([owner]).get(owner))


def _groups(stack: Stack) -> list[str]:
    """The ids of the stack's port pair groups."""
    return [stack.physical_id(name) for name in hot.of_type(stack.definitions, steering.GROUP)]
