"""What it costs to leave a host with so much free. The fuller the cluster, the more."""

from collections.abc import Sequence

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.model.quantity import CPU, PODS, Resources

WASTE = {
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
"""By the CPU left, in units of the usual function. Fitted by simulation.

Next to nothing is fine. A sixth is a scrap that hardly anything will use. A third still takes a
piece of a split function. A hole for one function will cut some chain into short runs.
"""
STILL_USABLE = 0.45
ENOUGH_CHAINS = 20
LOOSE_FIT = 0.02
"""For each share of a host left free. On a roomy cluster only this remains."""
STRANDED = 1.0
"""For each usual function's worth of one resource that is left without the others."""

_STEPS = 200
_WASTE: list[float] = np.interp(
    np.arange(int(max(WASTE) * _STEPS)) / _STEPS, list(WASTE), list(WASTE.values())
).tolist()


class Waste:
    def __init__(self, ledger: Ledger, needs: Sequence[Resources]) -> None:
        """`needs` are those of the instances to be placed."""
        # Only what every function needs says how much of the rest is usable.
        common = [r for r in needs[0] if r == CPU or (r != PODS and all(n.get(r) for n in needs))]
        usual = {r: ledger.usual(r) or sum(n[r] for n in needs) / len(needs) or 1 for r in common}
        pressures = _pressures(ledger, usual)
        self.scarce = [r for r in common if r != CPU and pressures[r]]
        """The resources besides CPU whose fragments matter."""
        self._weights = [(usual[CPU] / usual[r], pressures[r]) for r in (CPU, *self.scarce)]
        # Only the chains that run tell which holes later ones will be able to use.
        self.pressure = max(pressures.values()) * _ramp(len(ledger.running), 0, ENOUGH_CHAINS)
        self._usual = usual[CPU]
        self._to_steps, self._loose = _STEPS / usual[CPU], LOOSE_FIT / max(ledger.largest_cpu, 1)
        self.usable_from = STILL_USABLE * usual[CPU]

    def of_cpu(self, left: float) -> float:
        step = int(left * self._to_steps)
        return self.pressure * _WASTE[step if 0 <= step < len(_WASTE) else -1] + self._loose * left

    def of_all(self, lefts: Sequence[float]) -> float:
        """CPU, then the scarce resources. The least of them is usable, and the excess stranded."""
        as_cpu = [
            (left * rate, weight) for left, (rate, weight) in zip(lefts, self._weights, strict=True)
        ]
        usable = max(min(as_cpu)[0], 0)
        stranded = sum((left - usable) * weight for left, weight in as_cpu)
        return self.of_cpu(usable) + STRANDED * stranded / self._usual


def _pressures(ledger: Ledger, usual: dict[str, float]) -> dict[str, float]:
    """From 0 to 1, how much the fragments of each resource matter.

    They start to at half full, and only for resources that will run out about as soon as any.
    """
    free = {r: max(float(ledger.free(r).sum(where=ledger.open)), 1) for r in usual}
    first = min(usual, key=lambda resource: free[resource] / usual[resource])
    fullness = 1 - free[first] / max(float(ledger.capacity(first).sum(where=ledger.open)), 1)
    return {
        r: _ramp(fullness, 0.5, 1)
        * _ramp(free[first] / usual[first] * usual[r] / free[r], 0.2, 0.6)
        for r in usual
    }


def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0), 1)
