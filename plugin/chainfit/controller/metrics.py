"""Prometheus metrics. Those of the cluster are worked out when scraped, at no cost to the loop.

Only the metrics by chain grow with the number of chains. `controller.chainMetrics` turns them off.
"""

import math
from collections import Counter as Tally
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Network
from chainfit.consolidation.power import PowerModel
from chainfit.health import health_of_chains
from chainfit.interfaces import State
from chainfit.model import placement
from chainfit.model.health import HealthState
from chainfit.model.plan import Cause
from chainfit.model.quantity import CPU, MEMORY
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.report.utilization import resource_totals

Operation = Literal["observe", "apply", "delete", "consolidate", "elect"]

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)
_OUTCOMES = (
    *(
        (result, "")
        for result in ("placed", "updated", "repaired", "adopted", "scaled", "preempted")
    ),
    *(("rejected", cause) for cause in get_args(Cause)),
    *(("failed", cause) for cause in ("platform", "policy")),
)
_BASE_UNITS = {CPU: ("cores", 1000), MEMORY: ("bytes", 1)}
"""Prometheus's unit for a resource, and how many of the model's units make one."""

Samples = Iterable[tuple[tuple[str, ...], float]]


def _gauge(name: str, text: str, labels: tuple[str, ...], samples: Samples) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"chainfit_{name}", text, labels=labels)
    for values, value in samples:
        family.add_metric(values, value)
    return family


def _single(name: str, text: str, value: float) -> GaugeMetricFamily:
    return _gauge(name, text, (), [((), value)])


class Metrics(Collector):
    def __init__(self, settings: Settings, clock: Callable[[], float]) -> None:
        self._settings = settings
        self._clock = clock
        self.leading: Callable[[], bool] = lambda: True
        self.chains: Mapping[State, int] | None = None
        """Declared chains by state. None on a standby, which does not know."""
        self.snapshot: Snapshot | None = None
        self._observed_at = clock()
        self._problems = 0
        self.registry = CollectorRegistry()
        self.decisions = self._counter(
            "decisions", "Decisions about chains.", ("result", "cause"), _OUTCOMES
        )
        self.migrations = self._counter(
            "migrations", "Moves of instances.", ("result",), [("done",), ("failed",)]
        )
        self.platform_errors = self._counter(
            "platform_errors",
            "Operations that the platform failed.",
            ("operation",),
            zip(get_args(Operation)),
        )
        self.decision_seconds = self._histogram("decision", "Time to plan one chain.")
        self.loop_seconds = self._histogram("loop", "Time of one cycle.")
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def _counter(
        self, name: str, text: str, labels: tuple[str, ...], series: Iterable[tuple[str, ...]]
    ) -> Counter:
        counter = Counter(f"chainfit_{name}_total", text, labels, registry=self.registry)
        # Each series starts at zero, or Prometheus's increase() would miss its first event.
        for values in series:
            counter.labels(*values)
        return counter

    def _histogram(self, name: str, text: str) -> Histogram:
        name = f"chainfit_{name}_duration_seconds"
        return Histogram(name, text, buckets=_BUCKETS, registry=self.registry)

    def observed(self, snapshot: Snapshot, problems: int) -> None:
        self.snapshot = snapshot
        self._problems = problems
        self._observed_at = self._clock()

    def age(self) -> float:
        return self._clock() - self._observed_at

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield _single("leader", "1 on the replica that acts.", self.leading())
        yield _single(
            "observation_age_seconds", "Since the last good observation, or the start.", self.age()
        )
        yield _single("source_problems", "Faults in the folder of chains.", self._problems)
        if (chains := self.chains) is not None:
            by_state = (((state,), chains.get(state, 0)) for state in get_args(State))
            yield _gauge("chains", "Declared chains.", ("state",), by_state)
        if snapshot := self.snapshot:
            yield from _cluster(snapshot, self._settings)


def _cluster(snapshot: Snapshot, settings: Settings) -> Iterator[GaugeMetricFamily]:
    ledger = Ledger(snapshot)
    phi = snapshot.phi(settings.scarce_band)
    watts = PowerModel(ledger, settings.consolidation).watts().sum()
    yield _single("phi", "The share of schedulable hosts with only fragments of CPU free.", phi)
    yield _single("estimated_power_watts", "Of all hosts, by the power model.", watts)
    yield _stranded(snapshot)
    yield _instances(snapshot)
    yield from _hosts(snapshot)
    yield from _links(ledger.network)
    yield from _health(snapshot, settings.controller.chain_metrics)


def _stranded(snapshot: Snapshot) -> GaugeMetricFamily:
    totals = resource_totals(snapshot)
    shares = (((total.name,), total.stranded / total.usage.capacity) for total in totals)
    text = "The share of a resource that is free where the usual instances do not fit."
    return _gauge("stranded_capacity_ratio", text, ("resource",), shares)


def _health(snapshot: Snapshot, by_chain: bool) -> Iterator[GaugeMetricFamily]:
    health = health_of_chains(snapshot)
    states = get_args(HealthState)
    counts = Tally(found.state for found in health.values())
    totals = (((state,), counts[state]) for state in states)
    yield _gauge("deployed_chains", "Deployed chains, by health.", ("health",), totals)
    if by_chain:
        labels = ("namespace", "chain")
        flags = (((*key, state), health[key].state == state) for key in health for state in states)
        yield _gauge("chain_health", "1 for the health of a chain.", (*labels, "health"), flags)
        text = "Instances of each function of a chain."
        yield _gauge(
            "chain_instances", text, (*labels, "function", "state"), _by_function(snapshot)
        )


def _by_function(snapshot: Snapshot) -> Samples:
    """`ready` is always there, so that a query sees it fall to zero. Other states come and go."""
    counts = Tally[tuple[str, ...]]()
    for chain in snapshot.chains:
        for instance in chain.instances:
            if instance.role == "function":
                counts[(*chain.key, instance.function, "ready")] += 0
                counts[(*chain.key, instance.function, snapshot.state_of(instance))] += 1
    return counts.items()


def _instances(snapshot: Snapshot) -> GaugeMetricFamily:
    found = Tally((str(i.role), str(i.state)) for _, i in snapshot.instances())
    kinds = ((r, s) for r in get_args(placement.Role) for s in get_args(placement.State))
    samples = ((kind, found[kind]) for kind in kinds)
    return _gauge("instances", "Instances of all chains.", ("role", "state"), samples)


def _state_of(host: Host) -> str:
    if host.down:
        return "down"
    if host.not_ready:
        return "not_ready"
    if host.released:
        return "released"
    return "open" if host.schedulable else "closed"


def _hosts(snapshot: Snapshot) -> Iterator[GaugeMetricFamily]:
    hosts = snapshot.substrate.hosts
    usage = snapshot.usage
    counts = Tally(map(_state_of, hosts))
    states = ("open", "closed", "released", "not_ready", "down")
    yield _gauge("hosts", "Hosts.", ("state",), (((state,), counts[state]) for state in states))
    yield _single("released_hosts", "Hosts that consolidation has emptied.", counts["released"])
    for resource, (unit, scale) in _BASE_UNITS.items():
        having = [host for host in hosts if resource in host.capacity]
        offered = (((h.name,), h.capacity[resource] / scale) for h in having)
        taken = (((h.name,), usage[h.name].get(resource, 0) / scale) for h in having)
        yield _gauge(f"host_{resource}_capacity_{unit}", "What a host offers.", ("host",), offered)
        yield _gauge(f"host_{resource}_usage_{unit}", "Allocated, to anyone.", ("host",), taken)
    shares = (
        ((host.name, resource), usage[host.name].get(resource, 0) / amount)
        for host in hosts
        for resource, amount in host.capacity.items()
        if amount and resource not in _BASE_UNITS
    )
    text = "The allocated share of a host's other resources."
    yield _gauge("host_resource_usage_ratio", text, ("host", "resource"), shares)


def _links(network: Network) -> Iterator[GaugeMetricFamily]:
    labels = ("from", "to")
    channels = list(zip(network.channel_ends, network.capacity, network.carried, strict=True))
    limits = ((ends, limit / 8) for ends, limit, _ in channels if limit < math.inf)
    carried = ((ends, bps / 8) for ends, limit, bps in channels if bps or limit < math.inf)
    yield _gauge("link_capacity_bytes_per_second", "Of a link or a host's port.", labels, limits)
    yield _gauge("link_usage_bytes_per_second", "Planned traffic of chains.", labels, carried)
