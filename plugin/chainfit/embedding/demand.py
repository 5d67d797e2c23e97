"""The instances that a cluster can expect to be asked for, judged from its snapshot alone.

They are a sample of what runs, the chain at hand, and what the hosts were evidently bought for.
The last makes the first chain on an empty cluster leave devices usable.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Vector
from chainfit.model.quantity import CPU, LARGEST, MEMORY, PODS, Resources

RECENT_CHAINS = 64
"""The latest running chains that are sampled. The devices benchmark gains nothing from more."""
SIZES_PER_KIND = 16
"""Sizes kept of the instances that need the same set of resources, so that rare kinds count."""
INSTANCES_PER_HOST = 8
"""A special host is taken to be meant for this many instances, or for one for each device."""
SPECIAL = 2
"""A host is special if it has this many times more of a resource for each core than another."""


class HostTypes(NamedTuple):
    """The distinct capacities among the hosts."""

    resources: list[str]
    """CPU, then every other resource that some host offers."""
    capacities: Vector
    """By resource and type."""
    of_host: NDArray[np.intp]
    intended: list[Resources]
    """For each resource in which hosts differ, an instance in the proportions of the richest."""


class Demand(NamedTuple):
    sizes: Vector
    """By resource, in the order of `HostTypes.resources`, and by sampled instance."""
    shares: Vector
    """How much of all demand each sampled instance stands for. The shares add up to one."""


_HOST_TYPES: WeakKeyDictionary[Ledger, HostTypes] = WeakKeyDictionary()


def host_types(ledger: Ledger) -> HostTypes:
    if ledger not in _HOST_TYPES:
        others = sorted(r for r in ledger.resources - {CPU} if ledger.capacity(r).any())
        resources = [CPU, *others]
        by_host = np.array([ledger.capacity(r) for r in resources]).clip(0, LARGEST)
        types: dict[tuple[float, ...], int] = {}
        of_host = [types.setdefault(tuple(own), len(types)) for own in by_host.T.tolist()]
        capacities = np.array(list(types)).reshape(-1, len(resources)).T
        intended = list(_intended(resources, capacities[:, capacities[0] > 0]))
        _HOST_TYPES[ledger] = HostTypes(resources, capacities, np.array(of_host, np.intp), intended)
    return _HOST_TYPES[ledger]


def _intended(resources: list[str], capacities: Vector) -> Iterator[Resources]:
    for resource, amounts in zip(resources, capacities, strict=True):
        per_core = amounts / capacities[0]
        if resource == PODS or per_core.max(initial=0) <= SPECIAL * per_core.min(initial=np.inf):
            continue
        richest = dict(zip(resources, capacities[:, per_core.argmax()], strict=True))
        instances = min(richest[resource], INSTANCES_PER_HOST)
        yield {r: int(richest[r] // instances) for r in (CPU, MEMORY, resource) if r in richest}


def expects_only_cpu(ledger: Ledger, needs: Sequence[Resources]) -> bool:
    """Whether no expected instance takes anything else that hosts have, which spares sampling."""
    types = host_types(ledger)
    return not types.intended and not any(
        resource == PODS or ledger.usual(resource) or any(resource in need for need in needs)
        for resource in types.resources[1:]
    )


def recent_instances(ledger: Ledger) -> list[Resources]:
    placements = islice(reversed(ledger.running.values()), RECENT_CHAINS)
    return [i.resources for placement in placements for i in placement.instances if not i.rented]


def sample(ledger: Ledger, instances: Iterable[Resources]) -> Demand:
    """Stratified sampling: evenly spaced sizes of each kind, weighted by how common the kind is."""
    resources = host_types(ledger).resources
    kinds: dict[tuple[str, ...], list[Resources]] = defaultdict(list)
    for instance in instances:
        kinds[tuple(instance)].append(instance)
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    for members in kinds.values():
        members.sort(key=lambda instance: instance.get(CPU, 0))
        kept = min(len(members), SIZES_PER_KIND)
        stride = len(members) / kept
        for i in range(kept):
            needs = ledger.with_slot(members[int((i + 0.5) * stride)])
            size = tuple([needs.get(resource, 0) for resource in resources])
            if any(size):
                weights[size] += stride
    shares = np.array(list(weights.values()), float)
    sizes = np.array(list(weights), float).reshape(-1, len(resources)).T
    return Demand(sizes, shares / (shares.sum() or 1))
