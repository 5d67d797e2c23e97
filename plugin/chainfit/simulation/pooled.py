"""The yardstick for acceptance: one host with all that is free, and no network.

It admits chains first come, first served, and loses nothing to fragmentation. It is no upper bound:
a policy that has no room for one large chain may admit two small ones instead.
"""

import heapq
from itertools import count

from chainfit.cluster.ledger import Ledger
from chainfit.model.chain import ChainSpec
from chainfit.model.quantity import CPU, Resources
from chainfit.rules import capacity
from chainfit.shaping.traffic import function_cpu, serial, traffic_through
from chainfit.simulation.trace import Arrival


def cpu_asked(spec: ChainSpec) -> int:
    """Of all the chain's functions, in the order as written."""
    if all(function.cpu is not None for function in spec.functions):
        return sum(function.cpu or 0 for function in spec.functions)
    inbound = traffic_through(spec, serial(spec.functions)).inbound
    return sum(function_cpu(spec, f, inbound[f.name]) for f in spec.functions)


class PooledHost:
    def __init__(self, ledger: Ledger) -> None:
        self._with_slot = ledger.with_slot
        self._free = {
            resource: capacity.free_in_all(ledger, resource, ledger.open)
            for resource in ledger.resources
        }
        self._departures: list[tuple[float, int, Resources]] = []
        self._serials = count()

    def admit(self, arrival: Arrival) -> bool:
        while self._departures and self._departures[0][0] <= arrival.time:
            self._book(heapq.heappop(self._departures)[2], -1)
        needs = self._needs(arrival.chain.spec)
        if any(amount > self._free.get(resource, 0) for resource, amount in needs.items()):
            return False
        self._book(needs, 1)
        heapq.heappush(self._departures, (arrival.departure, next(self._serials), needs))
        return True

    def _needs(self, spec: ChainSpec) -> Resources:
        """At the fewest instances. A shared function is taken to join one that runs already."""
        needs = {CPU: cpu_asked(spec)}
        for function in spec.functions:
            if not function.shared:
                for resource, amount in self._with_slot(function.per_instance).items():
                    needs[resource] = needs.get(resource, 0) + amount * function.min_instances
        return needs

    def _book(self, needs: Resources, sign: int) -> None:
        for resource, amount in needs.items():
            self._free[resource] = self._free.get(resource, 0) - sign * amount
