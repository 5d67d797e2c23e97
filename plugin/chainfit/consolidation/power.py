"""The power model: a host that is on draws its idle power plus a part that follows its CPU."""

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Vector
from chainfit.model.consolidation import ConsolidationSettings
from chainfit.model.quantity import CPU


class PowerModel:
    def __init__(self, ledger: Ledger, settings: ConsolidationSettings) -> None:
        self._ledger = ledger
        figures = [host.power or settings.power for host in ledger.hosts]
        self.idle = np.array([power.idle for power in figures], float)
        peak = np.array([power.peak for power in figures], float)
        self.per_millicore = (peak - self.idle) / np.maximum(ledger.capacity(CPU), 1)
        self._down = np.array([host.down for host in ledger.hosts], bool)

    def watts(self) -> Vector:
        """For each host. Those that are released or down count as switched off."""
        ledger = self._ledger
        load = ledger.capacity(CPU) - ledger.free(CPU).clip(min=0)
        return np.where(ledger.released | self._down, 0, self.idle + self.per_millicore * load)
