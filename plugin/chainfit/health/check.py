"""Judges each deployed chain from its instances, their hosts and the paths between them."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from chainfit.cluster.network import Network
from chainfit.cluster.rerouting import ends_of, reroute
from chainfit.health.reachability import carrying, is_tap
from chainfit.model.chain import ChainKey
from chainfit.model.conflicts import conflicts
from chainfit.model.health import HEALTHY, Health
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.quantity import CPU, show_bandwidth
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of
from chainfit.rules import limits
from chainfit.shaping.traffic import composition_of, function_cpu, traffic_through

_MOST_CAUSES = 3


def health_of_chains(snapshot: Snapshot) -> dict[ChainKey, Health]:
    return HealthCheck(snapshot).of_all()


def _channel_name(ends: tuple[str, str]) -> str:
    """A link in one direction, or a host's port, which has only one end."""
    source, target = ends
    if source and target:
        return f"the link from {source} to {target}"
    return f"the port out of {source}" if source else f"the port into {target}"


class HealthCheck:
    """One snapshot with the traffic of all its chains on the network.

    Traffic whose stored path is gone takes another if there is one, as in any routed network.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        hosts = snapshot.substrate.hosts
        self._snapshot = snapshot
        self._failed = frozenset(host.name for host in hosts if host.failed)
        # A host that is not ready forwards no more than one that is down.
        silent = [host.name for host in hosts if host.not_ready]
        self.network = Network((snapshot.with_hosts_down(silent) if silent else snapshot).substrate)
        self.routed: dict[ChainKey, Placement] = {}
        """Each chain with the paths that its traffic takes now."""
        self._conflicts = conflicts(placement.chain for placement in snapshot.chains)
        for placement in snapshot.chains:
            self.routed[placement.key] = reroute(placement, self.network)
            self.network.carry(self.routed[placement.key].links)

    @cached_property
    def overfull(self) -> set[int]:
        """The channels that are asked to carry more than they can."""
        return set((self.network.free < 0).nonzero()[0].tolist())

    def of_all(self) -> dict[ChainKey, Health]:
        return {key: self.health(key) for key in self.routed}

    def health(self, key: ChainKey, lost: frozenset[str] = frozenset()) -> Health:
        """`lost` are further hosts to count as down. Paths through them are cut, not rerouted."""
        placement = self.routed[key]
        broken = {
            instance.name: fault
            for instance in placement.instances
            if (fault := self._instance_fault(placement, instance, lost))
        }
        cut = dict(self._cut_links(key, broken, lost))
        shortfalls = [*self._congestion(placement), *_drift(placement)]
        if not limits.is_within_limits(placement, self.network):
            shortfalls.append(f"its path is no longer within {limits.stated(placement.chain.spec)}")
        if key in self._conflicts:
            shortfalls.append(self._conflicts[key])
        if not (broken or cut or shortfalls):
            return HEALTHY
        causes = _summary([*_instance_causes(broken), *cut.values(), *shortfalls])
        if stopped := _stopped(placement, broken):
            return Health(
                "down", f"{causes}; {_subject(stopped, 'has', 'have')} no working instance"
            )
        working = carrying(placement, broken, cut)
        needed = [i for i in placement.instances if not is_tap(placement, i)]
        if needed and not any(instance.name in working for instance in needed):
            return Health("down", f"{causes}; no way through the chain remains")
        if not (cut or shortfalls) and _only_reserve_is_lost(placement, working):
            return Health("degraded", f"{causes}; its reserve carries all the traffic", True)
        return Health("degraded", "; ".join((causes, *_reduced(placement, working))))

    def _host_fault(self, name: str, lost: frozenset[str]) -> str:
        host = self._snapshot.substrate.host_named.get(name)
        if host is None:
            return "gone"
        if host.down or name in lost:
            return "down"
        return "not ready" if host.not_ready else ""

    def _instance_fault(
        self, placement: Placement, instance: Instance, lost: frozenset[str]
    ) -> str:
        """Why it carries no traffic, as the end of a sentence about it. Empty if it does."""
        if fault := self._host_fault(instance.host, lost):
            return f"on {instance.host}, which is {fault}"
        if instance.rented:
            image = instance.workload(placement.chain.spec).image
            if (instance.host, image) not in self._snapshot.substrate.offer_at:
                return "no longer on offer"
        if instance.state in ("ready", "drifted") or placement.serving:
            return ""
        return instance.state

    def _cut_links(
        self, key: ChainKey, broken: dict[str, str], lost: frozenset[str]
    ) -> Iterator[tuple[Link, str]]:
        """The links between working instances that carry nothing, each with the cause."""
        stored = self._snapshot.running[key]
        host_of = {instance.name: instance.host for instance in stored.instances}
        for planned, link in zip(stored.links, self.routed[key].links, strict=True):
            if link.source in broken or link.target in broken:
                continue
            start, end = ends_of(planned, host_of)
            passed = (start, *link.path, end)
            if failed := next((n for n in passed if n in self._failed or n in lost), None):
                yield (
                    link,
                    f"its traffic passes {failed}, which is {self._host_fault(failed, lost)}",
                )
            elif link.path[-1] != end or self._has_no_bandwidth(link):
                yield link, f"there is no path from {start} to {end}"

    def _has_no_bandwidth(self, link: Link) -> bool:
        crossings = self.network.crossings([link]) if self.overfull else ()
        return any(bps and not self.network.capacity[arc.channel] for arc, bps in crossings)

    def _congestion(self, placement: Placement) -> Iterator[str]:
        network = self.network
        crossings = network.crossings(placement.links) if self.overfull else ()
        for channel in sorted({arc.channel for arc, bps in crossings if bps} & self.overfull):
            if 0 < (capacity := network.capacity[channel]) < math.inf:
                yield (
                    f"{_channel_name(network.channel_ends[channel])} has "
                    f"{show_bandwidth(int(capacity))} for "
                    f"{show_bandwidth(network.carried[channel])} of traffic"
                )


def _drift(placement: Placement) -> list[str]:
    """The instances run, but something that steers traffic through them is not as planned."""
    if placement.serving:
        return []
    return [i.hold or f"{i.name} has drifted" for i in placement.instances if i.state == "drifted"]


def _instance_causes(broken: dict[str, str]) -> Iterator[str]:
    names_by_fault = defaultdict(list)
    for name, fault in broken.items():
        names_by_fault[fault].append(name)
    for fault, names in names_by_fault.items():
        yield f"{_subject(names, 'is', 'are')} {fault}"


def _subject(names: list[str], singular: str, plural: str) -> str:
    return f"{some_of(names, _MOST_CAUSES)} {singular if len(names) == 1 else plural}"


def _summary(causes: list[str]) -> str:
    distinct = list(dict.fromkeys(causes))
    further = len(distinct) - _MOST_CAUSES
    return "; ".join(distinct[:_MOST_CAUSES]) + (f"; and {further} more" if further > 0 else "")


def _groups(placement: Placement) -> dict[str, list[Instance]]:
    """The instances that share one job, under the name by which a reason calls that job."""
    groups = defaultdict(list)
    for instance in placement.instances:
        prefix = "" if instance.role == "function" else f"the {instance.role} of "
        groups[prefix + instance.function].append(instance)
    return groups


def _stopped(placement: Placement, broken: dict[str, str]) -> list[str]:
    return [
        name
        for name, instances in _groups(placement).items()
        if all(i.name in broken and not is_tap(placement, i) for i in instances)
    ]


def _reduced(placement: Placement, working: set[str]) -> list[str]:
    shares = []
    for name, instances in _groups(placement).items():
        left = sum(instance.name in working for instance in instances)
        if left < len(instances):
            shares.append(f"{left} of {len(instances)} instances of {name}")
    return [f"traffic passes {some_of(shares, _MOST_CAUSES)}"] if shares else []


def _only_reserve_is_lost(placement: Placement, working: set[str]) -> bool:
    """Whether the chain was planned to survive, and each function still has all its CPU."""
    spec = placement.chain.spec
    if spec.survives == "none":
        return False
    inbound = traffic_through(spec, composition_of(spec, placement.stages)).inbound
    for function in spec.functions:
        left = [i for i in placement.instances_of(function.name) if i.name in working]
        cpu = sum(instance.resources.get(CPU, 0) - function.own_cpu for instance in left)
        if not left or cpu < function_cpu(spec, function, inbound[function.name]):
            return False
    return True
