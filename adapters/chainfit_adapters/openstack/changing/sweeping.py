"""Deleting the shared instances that no chain uses, whoever left them."""

from dataclasses import dataclass

from chainfit.adapter import Progress
from chainfit.model.chain import ChainKey
from chainfit_adapters.openstack.changing.heat import Heat
from chainfit_adapters.openstack.changing.locks import Locks
from chainfit_adapters.openstack.changing.stacks import StackWriter
from chainfit_adapters.openstack.model.deployed import Stack
from chainfit_adapters.openstack.model.stored import SHARED_PREFIX, Owner, shared_owners
from chainfit_adapters.openstack.observing.stacks import Stacks
from chainfit_adapters.openstack.steering.definitions import SHARED_GROUP
from chainfit_adapters.openstack.steering.port_chains import PortChains


def _users_of(shared: Owner, stacks: list[Stack]) -> set[ChainKey]:
    placements = filter(None, (stack.record.placement for stack in stacks if stack.record))
    return {placement.key for placement in placements if shared in shared_owners(placement)}


@dataclass(frozen=True)
class Sweeper:
    stacks: Stacks
    heat: Heat
    writer: StackWriter
    port_chains: PortChains
    locks: Locks

    def users_of(self, shared: Owner) -> set[ChainKey]:
        return _users_of(shared, self.stacks.read())

    def sweep(self, namespace: str, progress: Progress, patient: bool = False) -> None:
        """Unless `patient`, a stack that is being made is left to whoever is making it."""
        stacks = self.stacks.read()
        for stack in stacks:
            if stack.busy and not patient:
                continue
            owner = stack.record.owner if stack.record else None
            if stack.emptied and stack.name.startswith(SHARED_PREFIX):
                self.heat.delete(stack, progress)
            if not (owner and owner.shared and owner.namespace == namespace):
                continue
            if not (_users_of(owner, stacks) or self.locks.claimed(owner)):
                self._delete_if_unused(stack, owner, progress)

    def _delete_if_unused(self, stack: Stack, owner: Owner, progress: Progress) -> None:
        with self.locks.of(owner):
            self.heat.settle(stack, progress)
            if not self.locks.claimed(owner) and self._unused(stack, owner):
                self.writer.delete(owner, progress)

    def _unused(self, shared: Stack, owner: Owner) -> bool:
        stacks = self.stacks.read()
        if _users_of(owner, stacks):
            return False
        if group := shared.physical_id(SHARED_GROUP):
            return not any(
                group in chain.groups for chain in self.port_chains.read().chains.values()
            )
        # Without a port chain to show it, an update may yet roll back to a version that needs it.
        return not any(s.fault or (s.record and s.status == "UPDATE_IN_PROGRESS") for s in stacks)
