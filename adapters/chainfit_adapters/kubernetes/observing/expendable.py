"""Pods of a priority so low that they only hold room, as overprovisioning placeholders do.

The scheduler preempts them for a pod that fits nowhere else, and a pinned pod has nowhere else. So
their room counts as free. To preempt no more than the scheduler would, their nodes are used last.
"""

from collections.abc import Sequence
from dataclasses import replace

from chainfit.model.quantity import Resources
from chainfit.model.substrate import Host, Taint
from chainfit_adapters.kubernetes.observing.pods import Pod
from chainfit_adapters.kubernetes.requests import Amounts, add
from chainfit_adapters.kubernetes.scheduling.facts import ExpendablePods

PREEMPTS = Taint("chainfit.io/preempts", "", "PreferNoSchedule")
"""Put on the host in the snapshot, never on the node."""


def is_expendable(pod: Pod, below: int) -> bool:
    return pod.priority < below and bool(pod.requests)


def used_last(host: Host) -> Host:
    return replace(host, taints=(*host.taints, PREEMPTS))


def room_beside(host: Host, usage: Resources, pods: Sequence[Pod]) -> ExpendablePods:
    """`usage` is all that is taken on the host but by these pods."""
    taken: Amounts = dict(usage)
    for pod in pods:
        add(taken, pod.requests)
    free = {resource: amount - taken.get(resource, 0) for resource, amount in host.capacity.items()}
    return ExpendablePods(max(pod.priority for pod in pods), free)
