"""Hosts that also run other workloads, which a node autoscaler may remove once ours have left."""

from collections.abc import Iterable

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask
from chainfit.model.quantity import CPU, MEMORY
from chainfit.model.substrate import Host

MAX_UTILIZATION = 0.5
"""The Cluster Autoscaler's default. It keeps a node that is fuller, so a move would be in vain."""


def is_worth_leaving(host: Host) -> bool:
    return (
        host.occupied
        and host.reschedulable
        and all(
            host.used.get(resource, 0) < MAX_UTILIZATION * host.capacity[resource]
            for resource in host.capacity.keys() & {CPU, MEMORY}
        )
    )


def has_room_for_others(ledger: Ledger, leaving: Iterable[int], staying: Mask) -> bool:
    """Whether the staying hosts together could take the other workloads of the leaving ones."""
    hosts = [ledger.hosts[host] for host in leaving]
    needed = {r: sum(host.used.get(r, 0) for host in hosts) for r in (CPU, MEMORY)}
    return all(
        amount <= ledger.free(resource)[staying].clip(min=0).sum()
        for resource, amount in needed.items()
        if amount
    )
