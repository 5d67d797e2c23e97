"""What a change costs a running chain, and which of its instances can stay as they are.

The costs only rank changes against each other. Each is larger than any two of those before it,
so that, say, a new order and one more instance are preferred to a restart.
"""

from collections.abc import Sequence
from dataclasses import replace

from chainfit.embedding.request import Request
from chainfit.model.chain import Function, Workload
from chainfit.model.change import runs_alike
from chainfit.model.placement import Instance, without_overhead
from chainfit.model.quantity import CPU
from chainfit.rules import mobility
from chainfit.rules.eligibility import may_stay_on
from chainfit.shaping.shape import Node, Shape

REORDER = 1
STOP = 1
ADD = 2
RESTART = 6
MOVE = 11
RECREATE = 25
"""The instance stops before its successor starts."""
STATE_LOSS = 60
"""On top of the stop, restart or move that causes it."""


def of_starting(request: Request, old: Instance | None, at_home: bool) -> int:
    """The cost of a new copy. `old` is the one that it replaces, on the same host if `at_home`."""
    previous = request.previous
    if previous is None:
        return 0
    if old is None:
        return ADD
    loses_state = old.name not in request.displaced and mobility.guards_state(
        previous, old, request.ledger.platform, "replace"
    )
    return (RESTART if at_home else MOVE) + STATE_LOSS * loses_state


def of_shape(request: Request, shape: Shape) -> int:
    """The cost that does not depend on hosts: the instances that stop, and a new order."""
    previous = request.previous
    if previous is None:
        return 0
    succeeded = {old.name for old in map(request.former_instance, shape.nodes) if old}
    stops = (
        STOP + STATE_LOSS * mobility.guards_state(previous, old, request.ledger.platform, "stop")
        for old in previous.instances
        if old.name not in succeeded
    )
    return sum(stops) + REORDER * _is_reordered(previous.stages, shape.stages)


def _is_reordered(before: Sequence[Sequence[str]], after: Sequence[Sequence[str]]) -> bool:
    """Whether the functions that both have stand differently to each other."""
    common = {n for stage in before for n in stage} & {n for stage in after for n in stage}
    old, new = ([kept for s in way if (kept := common.intersection(s))] for way in (before, after))
    return old != new


def must_stay(request: Request, old: Instance, serves_as_it_is: bool) -> bool:
    """Whether the instance may not leave its host."""
    assert request.previous is not None
    if old.name in request.displaced:
        return False
    if request.only_displaced or mobility.is_on_failed_host(request.ledger, old):
        return True
    if mobility.is_pinned(request.chain.spec, old.function):
        return True
    edited = replace(request.previous, chain=request.chain)
    return serves_as_it_is and mobility.guards_state(
        edited, old, request.ledger.platform, "replace"
    )


def can_keep(request: Request, old: Instance, node: Node, shape: Shape) -> bool:
    """Whether the running instance serves as `node` without a restart."""
    previous = request.previous
    ledger = request.ledger
    assert previous is not None and node.workload is not None
    if old.rented or old.shared or old.name in request.displaced or old.host not in ledger.index:
        return False
    edited = replace(previous, chain=request.chain, stages=shape.stages)
    return (
        may_stay_on(node.workload, ledger.substrate.host_named[old.host])
        and runs_alike(old, previous, edited, ledger.platform)
        and (_has_its_size(request, old, node) or _is_better_oversized(request, old, node))
    )


def _has_its_size(request: Request, old: Instance, node: Node) -> bool:
    """The platform's overhead is left out, since a change in that is no reason to restart."""
    return old.requested == without_overhead(node.resources, request.overhead_of(node))


def _is_better_oversized(request: Request, old: Instance, node: Node) -> bool:
    """Whether an instance that is larger than its share is better kept than replaced."""
    previous = request.previous
    platform = request.ledger.platform
    assert previous is not None and node.workload is not None
    was = old.workload(previous.chain.spec)
    now = node.workload
    if previous.platform != platform.name or not _suffices(old, was, node):
        return False
    if request.keeps_oversized or request.only_displaced:
        return True
    if (now.cpu or 0) < (was.cpu or 0):  # its owner asks for a smaller one
        return False
    less_traffic = request.chain.spec.bandwidth < previous.chain.spec.bandwidth and was.cpu is None
    if isinstance(now, Function) and now.stateful and not now.allow_state_loss:
        return not (less_traffic and platform.changes == "in-place")
    return platform.changes == "replace" and not less_traffic


def _suffices(old: Instance, was: Workload, node: Node) -> bool:
    now = node.workload
    assert now is not None
    if isinstance(was, Function) and isinstance(now, Function) and was.cpu_sizes != now.cpu_sizes:
        return False
    same_but_cpu = {**old.resources, CPU: 0} == {**node.resources, CPU: 0}
    return (same_but_cpu or was.per_instance == now.per_instance) and all(
        old.resources.get(resource, 0) >= amount for resource, amount in node.resources.items()
    )
