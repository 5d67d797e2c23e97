"""The figures of one run."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.model.plan import Decision
from chainfit.model.quantity import MBPS
from chainfit.model.settings import ScarceBand
from chainfit.simulation.pooled import PooledHost, cpu_asked
from chainfit.simulation.trace import Arrival

SAMPLE_EVERY = 10
"""φ is measured after every so many requests, because it takes a look at every host."""


class Sample(NamedTuple):
    requests: int
    accepted: float
    phi: float


@dataclass
class Result:
    figures: dict[str, float]
    """Shares from 0 to 1; rules, Mbps, moves and cost for each accepted chain; times in ms."""
    rejections: dict[str, int]
    timeline: list[Sample]


class Tally:
    def __init__(self, ledger: Ledger, band: ScarceBand) -> None:
        self._band = band
        self._rack_of = {host.name: host.rack for host in ledger.hosts}
        self._rack_of |= {switch: rack for rack, switch in ledger.substrate.switch_of.items()}
        self._sums: dict[str, float] = Counter()  # type: ignore[assignment]
        self._rejections: Counter[str] = Counter()
        self._seconds: list[float] = []
        self._timeline: list[Sample] = []
        self._pooled = PooledHost(ledger)

    def record(self, arrival: Arrival, decision: Decision, seconds: float, ledger: Ledger) -> None:
        sums = self._sums
        cpu = cpu_asked(arrival.chain.spec)
        self._seconds.append(seconds)
        sums["cpu offered"] += cpu
        if self._pooled.admit(arrival):
            sums["pooled"] += 1
            sums["pooled cpu"] += cpu
        if decision.rejection:
            self._rejections[decision.rejection.cause] += 1
        else:
            self._count_placed(decision, cpu)
        if (requests := len(self._seconds)) % SAMPLE_EVERY == 1:
            self._timeline.append(
                Sample(requests, sums["placed"] / requests, ledger.phi(self._band))
            )

    def count_move(self) -> None:
        self._sums["moves"] += 1

    def _count_placed(self, decision: Decision, cpu: int) -> None:
        placement = decision.placement
        figures = decision.figures
        sums = self._sums
        rack_of = self._rack_of
        assert placement and figures
        sums["placed"] += 1
        sums["cpu"] += cpu
        sums["functions"] += len(placement.chain.spec.functions)
        sums["instances"] += sum(instance.role == "function" for instance in placement.instances)
        sums["cost"] += figures.cost
        sums["revenue"] += placement.chain.spec.revenue
        sums["delay"] += figures.delay
        for link in placement.links:
            path = link.path
            if len(path) > 1:
                sums["rules"] += max(len(path) - 2, 1)
                local = rack_of.get(path[0], "") == rack_of.get(path[-1], "")
                sums["within" if local else "between"] += (link.bps + link.reply) / MBPS

    def result(self) -> Result:
        sums = self._sums
        requests = len(self._seconds)
        placed = max(sums["placed"], 1)
        offered_cpu = max(sums["cpu offered"], 1)
        p50, p99 = np.percentile(self._seconds or [0], [50, 99]) * 1000
        figures = {
            "requests": requests,
            "accepted": sums["placed"] / max(requests, 1),
            "acceptedIfPooled": sums["pooled"] / max(requests, 1),
            "cpuAdmitted": sums["cpu"] / offered_cpu,
            "cpuAdmittedIfPooled": sums["pooled cpu"] / offered_cpu,
            "phi": sum(sample.phi for sample in self._timeline) / max(len(self._timeline), 1),
            "instancesPerFunction": sums["instances"] / max(sums["functions"], 1),
            "rulesPerChain": sums["rules"] / placed,
            "mbpsWithinRacks": sums["within"] / placed,
            "mbpsBetweenRacks": sums["between"] / placed,
            "movesPerChain": sums["moves"] / placed,
            "costPerChain": sums["cost"] / placed,
            "profit": sums["revenue"] - sums["cost"] if sums["revenue"] else 0,
            "delayMs": sums["delay"] / placed / 10**6,
            "decisionMsP50": float(p50),
            "decisionMsP99": float(p99),
        }
        return Result(figures, dict(self._rejections), self._timeline)
