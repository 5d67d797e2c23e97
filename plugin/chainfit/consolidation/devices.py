"""Keeps consolidation from filling the few hosts that have a device with what needs none."""

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask
from chainfit.embedding.demand import host_types
from chainfit.model.quantity import CPU, MEMORY, Resources
from chainfit.rules import capacity


def _typical_users(ledger: Ledger) -> dict[str, Resources]:
    """For each device that only some hosts have, the size of an instance that would use it."""
    return {
        device: size
        for size in host_types(ledger).intended
        for device in size.keys() - {CPU, MEMORY}
        if not ledger.capacity(device).all()
    }


def stranding_hosts(ledger: Ledger) -> int:
    """How many times a host has a device free, but not the CPU or memory to use it."""
    count = 0
    for device, size in _typical_users(ledger).items():
        offering = ledger.free(device) >= size[device]
        count += int((offering & ~capacity.hosts_with_room(ledger, size, offering)).sum())
    return count


def with_idle_devices(ledger: Ledger) -> Mask:
    """The hosts that have a scarce device and use none of it. They are best emptied first."""
    idle = np.zeros(len(ledger.hosts), bool)
    for device in _typical_users(ledger):
        idle |= (ledger.free(device) > 0) & (ledger.free(device) == ledger.capacity(device))
    return idle
