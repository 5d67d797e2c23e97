"""`controller.requestNodes`: shows a node autoscaler the instances of chains that do not fit.

A rejected chain has no pending pod, so an autoscaler would never learn that it needs room.
"""

from collections.abc import Iterator
from typing import cast

from chainfit.backoff import LONGEST_PAUSE
from chainfit.cluster.ledger import Ledger
from chainfit.controller.attempt import Attempt
from chainfit.controller.context import Context
from chainfit.controller.jobs import Claim, Job
from chainfit.controller.pacing import Timer
from chainfit.interfaces import Demand, NodeRequesting
from chainfit.model.chain import Function, ServiceChain
from chainfit.model.quantity import CPU
from chainfit.model.snapshot import Snapshot
from chainfit.shaping.traffic import serial

_CURED_BY_NODES = frozenset(["cpu", "resources", "hosts", "spread"])
_DEMANDS: frozenset[Claim] = frozenset([("demands",)])
_USABLE_SHARE = 0.8
"""Of a new node's CPU. The rest is left for the pods that run on every node."""


class Requesting:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._attempt = Attempt()
        self._shown_for: object = None
        self._renew_at = 0.0

    def start_over(self) -> None:
        self._shown_for = None

    def show_demand(self, observed: Snapshot, timer: Timer) -> None:
        context = self._context
        if context.dry_run or not context.settings.controller.request_nodes:
            return
        if not context.jobs.are_free(_DEMANDS) or not timer.reached(self._attempt.not_before):
            return
        waiting = {
            chain.key: (chain.subject_of(attempt), frozenset(chain.losses))
            for chain in context.chains.values()
            for attempt in chain.rejected_attempts()
            if attempt.rejection and attempt.rejection.cause in _CURED_BY_NODES
        }
        # It is also renewed now and then, in case someone has removed what stands for it.
        if waiting == self._shown_for and not timer.reached(self._renew_at):
            return

        def work() -> None:
            ledger = Ledger(observed)
            chains = (chain for chain, _ in waiting.values())
            demands = [demand for chain in chains for demand in _demands(chain, observed, ledger)]
            cast(NodeRequesting, context.adapter).request_nodes(context.source.name, demands)

        def finished(error: Exception | None) -> None:
            context.complain("apply", "cannot ask for nodes", error)
            if error:
                self._attempt.ended(error, context.clock())
            else:
                self._attempt = Attempt()
                self._shown_for = waiting
                self._renew_at = context.clock() + LONGEST_PAUSE

        context.jobs.start(Job(work, finished, _DEMANDS), timer.now)


def _demands(chain: ServiceChain, observed: Snapshot, ledger: Ledger) -> Iterator[Demand]:
    """The instances that the chain would have, without those that already run as they should."""
    running = observed.running.get(chain.key)
    shaper = ledger.shaper(chain)
    order = serial(chain.spec.functions)
    counts = {}
    for function, cpu in shaper.demands(order):
        if running and function in running.chain.spec.functions:
            counts[function.name] = len(running.instances_of(function.name))
        else:
            counts[function.name] = _fewest_instances(chain, function, cpu, ledger)
    there = {
        instance.name: (instance.workload(running.chain.spec), instance.resources)
        for instance in (running.instances if running else ())
        if running and observed.is_up(instance)
    }
    shape = shaper.shape(order, counts)
    for node in shape.nodes if shape else ():
        if node.workload and there.get(node.name) != (node.workload, node.resources):
            yield Demand(chain, node.name, node.workload, node.resources)


def _fewest_instances(chain: ServiceChain, function: Function, cpu: int, ledger: Ledger) -> int:
    """New nodes are taken to be as large as the largest that the cluster has."""
    largest_host = ledger.capacity(CPU).max(initial=0)
    shaper = ledger.shaper(chain)
    for count in range(function.min_instances, function.most_instances):
        size = shaper.size(function, cpu, count)
        if size and size.get(CPU, 0) <= largest_host * _USABLE_SHARE:
            return count
    return function.most_instances
