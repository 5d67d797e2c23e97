"""The capacity to keep free on the hosts that stay on."""

from collections.abc import Iterator

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.model.quantity import CPU, MEMORY


def gauges(ledger: Ledger) -> Iterator[tuple[Vector, Vector]]:
    """Free and total, for each host, of CPU, memory and both directions of its port."""
    for resource in (CPU, MEMORY):
        yield ledger.free(resource), ledger.capacity(resource)
    network = ledger.network
    ports = 2 * len(ledger.hosts)
    for direction in (0, 1):
        yield network.free[direction:ports:2], network.capacity[direction:ports:2]


def keeps_spare(ledger: Ledger, staying: Mask, share: float) -> bool:
    if not share:
        return True
    return bool(staying.any()) and all(
        free[staying].clip(min=0).sum() >= share * capacity[staying].sum()
        for free, capacity in gauges(ledger)
    )


def fullness(ledger: Ledger, host: int) -> float:
    """The highest use of any gauge, from 0 to 1."""
    limited = (
        (free[host], total[host]) for free, total in gauges(ledger) if 0 < total[host] < np.inf
    )
    return max((float(1 - free / total) for free, total in limited), default=0)


def restore_spare(ledger: Ledger, share: float) -> None:
    """Brings back released hosts, largest first, until the share is free again."""
    while ledger.released.any() and not keeps_spare(ledger, ledger.open, share):
        ledger.restore(int(np.where(ledger.released, ledger.capacity(CPU), -1).argmax()))
