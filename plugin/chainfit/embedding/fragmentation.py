"""What an instance costs the chains that come later, on each host, over all resources.

The algorithm is gradient descent on a measure of fragmentation. Room is counted in slots: a host
has as many slots for an expected instance (see `demand`) as copies of it would fit there. The
measure is the mean, over the expected instances, of one over the cluster's slots for each. Taking
a slot therefore costs one over the square of the slots that are left. That makes the CPU beside a
scarce GPU dear and the same CPU on a plain host cheap, with no weight for any resource.

Slots are counted twice: on the host as it is, and on the host as if it were empty. The second
count stands for the time when the present neighbours have left. Without it, a GPU host whose GPUs
are all in use would look like a good place for plain functions.

Slots are counted for the expected instances that something besides CPU limits. For the others, what
matters is the size of the fragment of CPU that is left, since a function can be split to fill one:
see `FRAGMENT_WASTE`. Counting their slots instead cuts chains up and multiplies their traffic.

Scoring takes time in proportion to hosts × resources × sampled instances.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Vector
from chainfit.embedding.demand import expects_only_cpu, host_types, recent_instances, sample
from chainfit.model.quantity import CPU, LARGEST, Resources

SLOT = 1
"""The cost of a slot when the cluster has one for each host, in crossings between racks.

It trades traffic against acceptance. On the devices benchmark acceptance stays the same from 0.7
to 16, while traffic between racks doubles.
"""
SLOT_ON_LIKE_HOSTS = 0.03
"""The same where no host has anything scarce, so that no slot is worth much more than another.

On the memory-bound scenario a higher cost gains little acceptance, and 1 quadruples the traffic
between racks.
"""
LIMITED_BY_CPU = 0.9
"""CPU alone limits an instance that needs no device, if it has this share of its slots by CPU."""

FRAGMENT_WASTE = {
    0: 0,
    0.04: 0.07,
    0.07: 0.33,
    0.17: 1.2,
    0.25: 0.9,
    0.35: 0.75,
    0.5: 1.15,
    1: 1.8,
    2: 1,
    3.3: 0.55,
}
"""The cost of leaving a host with so much CPU, counted in functions of the usual size.

The cost is in crossings between racks, on a full cluster, and was fitted on the datacenter
benchmark. Next to nothing is fine. Hardly anything will use a sixth. A third still takes a piece
of a split function. Room for just one function will cut some chain into short segments.
"""
ENOUGH_CHAINS = 20
"""With this many running chains the usual size of a function counts as known."""
LOOSE_FIT = 0.02
"""The cost of leaving a whole host's CPU free. It makes the tightest host win among equals."""

_STEPS = 200
_WASTE_BY_STEP = np.interp(
    np.arange(int(max(FRAGMENT_WASTE) * _STEPS)) / _STEPS,
    list(FRAGMENT_WASTE),
    list(FRAGMENT_WASTE.values()),
)
_WASTE_LIST: list[float] = _WASTE_BY_STEP.tolist()
_CELLS_AT_ONCE = 4096
"""Free vectors whose slots are counted in one step, which bounds the memory."""


class _Slots:
    """Counts how many copies of each expected instance fit into given free capacity."""

    def __init__(self, sizes: Vector) -> None:
        needed = sizes > 0
        self._used = np.flatnonzero(needed.any(axis=1)).tolist()
        self._per_unit = (needed / np.where(needed, sizes, 1)).astype(np.float32)
        # A resource that is not needed never limits. The small margin absorbs rounding.
        self._margin = np.where(needed, 1e-4, np.inf).astype(np.float32)

    def fractional(self, free: Vector) -> NDArray[np.float32]:
        """From free capacity by resource and host, the slots by host and expected instance."""
        amounts = free.astype(np.float32)[:, :, None]
        slots = np.full((free.shape[1], self._margin.shape[1]), np.inf, np.float32)
        for r in self._used:
            np.minimum(slots, amounts[r] * self._per_unit[r] + self._margin[r], out=slots)
        return slots

    def whole(self, free: Vector) -> NDArray[np.float32]:
        return np.floor(self.fractional(free))


class Fragmentation:
    """Holds for the ledger as it is when this is built. Costs are in crossings between racks."""

    def __init__(self, ledger: Ledger, needs: Sequence[Resources]) -> None:
        """`needs` are those of the instances to be placed."""
        self._ledger = ledger
        self._types = host_types(ledger)
        self.resources = self._types.resources
        """The order of the resources in every array that is passed in."""
        self.counts_slots = False
        """False where CPU alone limits every expected instance, and `of_cpu` is the whole cost."""
        limited_by_cpu = 1.0 if expects_only_cpu(ledger, needs) else self._weigh_slots(needs)

        usual = ledger.usual(CPU) or sum(need.get(CPU, 0) for need in needs) / max(len(needs), 1)
        free = max(float(ledger.free(CPU).dot(ledger.open)), 1)
        fullness = 1 - free / max(float(ledger.capacity(CPU).dot(ledger.open)), 1)
        known = min(len(ledger.running) / ENOUGH_CHAINS, 1)
        self.pressure = limited_by_cpu * known * max(2 * fullness - 1, 0)
        """How much fragments of CPU matter: 0 up to a half full cluster, and 1 on a full one."""
        self._steps_per_cpu = _STEPS / (usual or 1)
        self._loose_fit = LOOSE_FIT / max(ledger.largest_cpu, 1)

    def _weigh_slots(self, needs: Sequence[Resources]) -> float:
        """Prices each expected instance's slots. Returns the share that CPU alone limits."""
        ledger, types = self._ledger, self._types
        sizes, shares = sample(ledger, chain(recent_instances(ledger), needs, types.intended))
        free = _free_capacity(ledger, self.resources)[:, ledger.open]
        slots = _Slots(sizes)
        left = slots.whole(free).sum(axis=0)
        by_cpu = (free[0][:, None] // np.maximum(sizes[0], 1)).sum(axis=0)
        devices = (types.capacities[1:, types.capacities[0] > 0] == 0).any(axis=1)
        limited = (left < LIMITED_BY_CPU * by_cpu) | sizes[1:][devices].any(axis=0)
        share = 1 - float(shares[limited].sum())
        if limited.any():
            self.counts_slots = True
            self._slots = _Slots(sizes[:, limited])
            left = left[limited]
            slot = SLOT if types.intended else SLOT_ON_LIKE_HOSTS
            self._prices = slot * shares[limited] * (free.shape[1] / (left + 1)) ** 2
            open_hosts = np.bincount(types.of_host[ledger.open], None, types.capacities.shape[1])
            when_empty = open_hosts @ self._slots.whole(types.capacities)
            # While the cluster is empty, whether sizes divide evenly is no reason to cut a chain.
            self._prices_now = self._prices * (1 - left / np.maximum(when_empty, 1))
        return share

    def _amounts(self, resources: Resources) -> Vector:
        """What one instance takes, in the order of `resources`."""
        needs = self._ledger.with_slot(resources)
        return np.array([needs.get(resource, 0) for resource in self.resources], float)

    def of_cpu(self, left: float) -> float:
        """The cost of leaving a host with this much CPU."""
        step = int(left * self._steps_per_cpu)
        waste = _WASTE_LIST[step if 0 <= step < len(_WASTE_LIST) else -1]
        return self.pressure * waste + self._loose_fit * left

    def of_each_cpu(self, left: Vector) -> Vector:
        """`of_cpu` for a whole array."""
        steps = (left * self._steps_per_cpu).astype(np.intp)
        return self.pressure * _WASTE_BY_STEP.take(steps, mode="clip") + self._loose_fit * left

    def worth_of_slots(self, free: Vector) -> Vector:
        """From free capacity by resource and host, what the slots of each host are worth now."""
        worth = np.zeros(free.shape[1])
        for start in range(0, len(worth), _CELLS_AT_ONCE) if self.counts_slots else ():
            part = slice(start, start + _CELLS_AT_ONCE)
            worth[part] = self._slots.whole(free[:, part]) @ self._prices_now
        return worth

    def lasting_costs(self, resources: Resources) -> Vector:
        """For each host, the worth of the slots that the instance would take if it were empty.

        Only differences between hosts matter, so the cheapest type of host costs nothing.
        """
        if not self.counts_slots:
            return np.zeros(len(self._ledger.hosts))
        capacities = self._types.capacities
        after = capacities - self._amounts(resources)[:, None]
        slots = self._slots.fractional(np.hstack([capacities, after.clip(min=0)]))
        worth = np.where(slots >= 1, slots, 0) @ self._prices
        costs = worth[: capacities.shape[1]] - worth[capacities.shape[1] :]
        fits = (after >= 0).all(axis=0)
        costs -= costs[fits].min() if fits.any() else 0
        by_host: Vector = costs.clip(min=0)[self._types.of_host]
        return by_host

    def host_costs(self, resources: Resources) -> Vector:
        """The whole cost of one more instance on each host, whether or not it fits there."""
        left = (self._ledger.free(CPU) - resources.get(CPU, 0)).clip(min=0)
        return self.of_each_cpu(left) + self.slot_costs(resources)

    def slot_costs(self, resources: Resources) -> Vector:
        """For each host, the worth of the slots that the instance takes, now and lastingly."""
        if not self.counts_slots:
            return np.zeros(len(self._ledger.hosts))
        free = _free_capacity(self._ledger, self.resources)
        after = (free - self._amounts(resources)[:, None]).clip(min=0)
        taken = self.worth_of_slots(free) - self.worth_of_slots(after)
        return taken + self.lasting_costs(resources)


def stranded_capacity(ledger: Ledger) -> dict[str, float]:
    """For each resource, the free amount on hosts that have no slot for those who would use it.

    It is the mean over the running instances that use the resource, or over all of them if none
    does. Only schedulable hosts count, and nothing is stranded while no chain runs.
    """
    resources = host_types(ledger).resources
    sizes, shares = sample(ledger, recent_instances(ledger))
    free = _free_capacity(ledger, resources)[:, ledger.schedulable]
    unusable = _Slots(sizes).whole(free) < 1
    stranded = {}
    for resource, amounts, needed in zip(resources, free, sizes > 0, strict=True):
        weights = shares * needed if needed.any() else shares
        limited = np.where(amounts < LARGEST, amounts, 0)
        stranded[resource] = float(limited @ unusable @ weights / (weights.sum() or 1))
    return stranded


def _free_capacity(ledger: Ledger, resources: Sequence[str]) -> Vector:
    """By resource and host. An overfull host has nothing free, and no limit is a large one."""
    return np.array([ledger.free(resource) for resource in resources]).clip(0, LARGEST)
