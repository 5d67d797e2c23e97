"""How far each host is from holding what a rejected chain lacks room for.

It ranks the moves and preemptions that might admit the chain, so that the likeliest come first.
"""

from collections.abc import Sequence

import numpy as np

from chainfit.cluster.network import Vector
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU, Resources
from chainfit.planner.placing import revising
from chainfit.planner.rejection import Demand, unmet_demands
from chainfit.rules import capacity


class Shortfall:
    """What is needed is an instance of a function that fits nowhere, or else the chain's CPU."""

    def __init__(self, request: Request) -> None:
        ledger = request.ledger
        self._ledger = ledger
        with revising(request):
            demands = unmet_demands(request)
            too_large = _largest_without_room(request, demands)
            free = capacity.free_in_all(ledger, CPU, ledger.open | ledger.released)
        total = sum(cpu for _, cpu in demands)
        self.is_beyond_moves = total > free
        """Moves make no CPU, so they cannot help if all hosts together have too little."""
        self.hosts = request.hosts
        """Those that could hold it if they were empty."""
        self._need: Resources = {CPU: max(total, 1)}
        self._copies = 1
        if too_large:
            function, size = too_large
            self._copies = function.most_instances
            self._need = {r: n for r, n in ledger.with_slot(size).items() if n} or self._need
            self.hosts = capacity.allowing_size(ledger, size, request.hosts_for(function)).copy()
            for resource, amount in self._need.items():
                self.hosts &= ledger.capacity(resource) >= amount

    def progress(
        self, hosts: Sequence[int] | np.ndarray, freed: Resources, sign: int = 1
    ) -> Vector:
        """How many copies of what is needed these hosts would hold with `freed` more free.

        A part of a copy counts as its square, so that gathering room on one host is progress.
        """
        free = (self._ledger.free(r)[hosts] + sign * freed.get(r, 0) for r in self._need)
        shares = np.array([f / n for f, n in zip(free, self._need.values(), strict=True)])
        shares = shares.clip(0, self._copies)
        whole = np.floor(shares.min(axis=0))
        part = (shares - whole).clip(max=1).mean(axis=0)
        progress: Vector = (whole + part**2) * self.hosts[hosts]
        return progress

    def gain(self, host: int, freed: Resources) -> float:
        return float(self.progress([host], freed)[0] - self.progress([host], {})[0])


def _largest_without_room(
    request: Request, demands: list[Demand]
) -> tuple[Function, Resources] | None:
    """A function that does not fit even when split as far as it may be, with that size."""
    found = []
    for function, cpu in demands:
        size = request.shaper.size(function, cpu, function.most_instances) or {CPU: cpu}
        room = capacity.room_for(request.ledger, size, request.hosts_for(function))
        if room.sum() < function.most_instances:
            found.append((function, size))
    return max(found, key=lambda entry: entry[1][CPU], default=None)
