"""The rules on paths: each exists, has the bandwidth, and keeps within `maxHops` and `maxDelay`."""

from collections.abc import Iterable, Mapping

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Network
from chainfit.cluster.rerouting import ends_of
from chainfit.model.chain import ChainSpec, Workload
from chainfit.model.names import egress_name
from chainfit.model.placement import Link, Placement
from chainfit.model.quantity import show_bandwidth, show_duration


def is_limited(spec: ChainSpec) -> bool:
    return spec.max_hops is not None or spec.max_delay is not None


def are_kept(spec: ChainSpec, delay: int, hops: int) -> bool:
    too_slow = spec.max_delay is not None and delay > spec.max_delay
    too_far = spec.max_hops is not None and hops > spec.max_hops
    return not (too_slow or too_far)


def stated(spec: ChainSpec) -> str:
    limits = []
    if spec.max_hops is not None:
        limits.append(f"maxHops {spec.max_hops}")
    if spec.max_delay is not None:
        limits.append(f"maxDelay {show_duration(spec.max_delay)}")
    return " and ".join(limits)


def longest_branch(
    network: Network, workloads: Mapping[str, Workload], links: Iterable[Link]
) -> tuple[int, int]:
    """Delay and hops, each over the branch where it is greatest. `workloads` are by instance."""
    taps = {name for name, workload in workloads.items() if workload.is_tap}
    own = {name: workload.latency for name, workload in workloads.items() if name not in taps}
    delay = dict(own)
    hops = dict.fromkeys(own, 0)
    timed = network.has_delay or any(own.values())
    for source, target, _, path, _, _ in links:
        if target in taps:
            continue
        hops[target] = max(hops.get(target, 0), hops.get(source, 0) + len(path) - 1)
        if timed:
            travel = sum(network.arcs[arc].delay for arc in network.arcs_of(path))
            done = delay.get(source, 0) + travel + own.get(target, 0)
            delay[target] = max(delay.get(target, 0), done)
    return max(delay.values(), default=0), max(hops.values(), default=0)


def delay_and_hops(placement: Placement, network: Network) -> tuple[int, int]:
    spec = placement.chain.spec
    functions = {function.name: function for function in spec.functions}
    workloads = {
        i.name: functions[i.function] if i.role == "function" else i.workload(spec)
        for i in placement.instances
    }
    return longest_branch(network, workloads, placement.links)


def is_within_limits(placement: Placement, network: Network) -> bool:
    spec = placement.chain.spec
    return not is_limited(spec) or are_kept(spec, *delay_and_hops(placement, network))


def paths_serve(ledger: Ledger, placement: Placement) -> bool:
    """For a running chain, under which the network may have changed."""
    network = ledger.network
    spec = placement.chain.spec
    host_of = {instance.name: instance.host for instance in placement.instances}
    for link in placement.links:
        ends = (link.path[0], link.path[-1])
        if ends != ends_of(link, host_of) or not network.has_path(link.path):
            return False
    for name, place in end_points(placement).items():
        if network.index.get(place) not in network.places(_allowed_places(spec, name)):
            return False
    if not is_within_limits(placement, network):
        return False
    crossed = {arc.channel for arc, bps in network.crossings(placement.links) if bps}
    overfull = [channel for channel in crossed if network.free[channel] < 0]
    return not (overfull and _must_give_way(ledger, placement, overfull))


def end_points(placement: Placement) -> dict[str, str]:
    """Where traffic enters and leaves, by the name of the ingress or egress."""
    instances = {instance.name for instance in placement.instances}
    entering = {
        link.source: link.path[0] for link in placement.links if link.source not in instances
    }
    leaving = {
        link.target: link.path[-1] for link in placement.links if link.target not in instances
    }
    return entering | leaving


def _allowed_places(spec: ChainSpec, end_point: str) -> tuple[str, ...]:
    points = {egress_name(i, len(spec.egress)): point for i, point in enumerate(spec.egress)}
    point = points.get(end_point, spec.ingress)
    return point.at if point else ()


def _must_give_way(ledger: Ledger, placement: Placement, overfull: list[int]) -> bool:
    """Whether those channels stay overfull even if all chains of lower priority leave them."""
    free = ledger.network.free.copy()
    for other in ledger.running.values():
        if other.chain.spec.priority < placement.chain.spec.priority:
            for arc, bps in ledger.network.crossings(other.links):
                free[arc.channel] += bps
    return bool((free[overfull] < 0).any())


def tightest_channel(network: Network, links: Iterable[Link]) -> str | None:
    """Where these links lack most bandwidth, and how much. None if they lack none."""
    needed = np.zeros(len(network.free))
    for arc, bps in network.crossings(links):
        needed[arc.channel] += bps
    lacking = np.where(needed > 0, needed - network.free, 0)
    channel = int(lacking.argmax())
    if lacking[channel] <= 0:
        return None
    a, b = network.channel_ends[channel]
    name = f"the link from {a} to {b}" if a and b else f"the port of {a or b}"
    free = show_bandwidth(max(network.free[channel], 0))
    return f"{name}, with {free} free of the {show_bandwidth(needed[channel])} that it would need"
