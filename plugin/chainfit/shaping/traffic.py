"""How much traffic reaches each function, and the CPU that follows from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from chainfit.model.chain import ChainSpec, Function, Workload
from chainfit.model.quantity import LARGEST

Stage = tuple[Function, ...]
"""One function, or a layer of several that each receive a copy of the traffic."""
Composition = tuple[Stage, ...]

FORWARDING_NANOSECONDS = 1300
"""A packet's CPU time in a balancer or merger: 1,300 cycles, counting a core as 1 GHz."""


class Traffic(NamedTuple):
    inbound: dict[str, float]
    leaving: float


def serial(order: Sequence[Function]) -> Composition:
    return tuple([(function,) for function in order])


def composition_of(spec: ChainSpec, stages: Sequence[Sequence[str]]) -> Composition:
    return tuple(tuple(map(spec.function, stage)) for stage in stages)


def traffic_through(spec: ChainSpec, composition: Composition) -> Traffic:
    """A merger passes on what every branch let through, so the ratios of a layer multiply."""
    inbound = {}
    rate = float(spec.bandwidth)
    for stage in composition:
        entering = 0.0
        ratio = 1.0
        for function in stage:
            own = inbound[function.name] = (
                rate if function.bandwidth is None else function.bandwidth
            )
            entering = max(entering, own)
            ratio = min(ratio * function.traffic_ratio, LARGEST)
        if not stage[0].is_tap:
            rate = min(entering * ratio, LARGEST)
    return Traffic(inbound, rate)


def peak_traffic(spec: ChainSpec) -> float:
    """The most that enters the chain or any function, in the order as written."""
    return max(spec.bandwidth, *traffic_through(spec, serial(spec.functions)).inbound.values())


def merged_traffic(stage: Stage, traffic: Traffic) -> float:
    return sum(traffic.inbound[function.name] * function.traffic_ratio for function in stage)


def whole(amount: float) -> int:
    """Rounds up, but not for the noise of floating point."""
    return min(math.ceil(amount * (1 - 1e-14)), LARGEST)


def _packet_cpu(spec: ChainSpec, bps: float, nanoseconds: int) -> int:
    """Replies pass every instance too, so they count beside the inbound `bps`."""
    return whole((bps + spec.return_bandwidth) * nanoseconds / (8 * spec.packet_size * 10**6))


def function_cpu(spec: ChainSpec, function: Function, bps: float) -> int:
    if function.cpu is not None:
        return function.cpu
    return _packet_cpu(spec, bps, function.packet_time or 0)


def forwarding_cpu(spec: ChainSpec, helper: Workload, bps: float) -> int:
    return _packet_cpu(spec, bps, FORWARDING_NANOSECONDS) if helper.cpu is None else helper.cpu
