"""Measured load, which can only make a host look fuller than its allocation does.

A source that is down or stale costs a warning, never the observation.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from chainfit import prometheus
from chainfit.errors import PlatformError
from chainfit.model.load import LoadSettings, PrometheusSettings
from chainfit.model.quantity import CPU, LARGEST, MEMORY
from chainfit.model.snapshot import Snapshot


class Reading(NamedTuple):
    host: str
    resource: str
    amount: int


Meter = Callable[[], Iterable[Reading]]
"""Gives fresh readings only, or raises PlatformError."""


Answers = dict[str, list[Reading] | PlatformError]
"""By source. A source that has one is not asked again."""


def with_measured_load(
    snapshot: Snapshot,
    settings: LoadSettings,
    metrics_api: Meter | None = None,
    answers: Answers | None = None,
) -> Snapshot:
    meters: dict[str, Meter] = {}
    if server := settings.prometheus:
        for resource, query in ((CPU, server.cpu_query), (MEMORY, server.memory_query)):
            if query:
                meter = partial(_ask_prometheus, settings, server, resource, query)
                meters[f"Prometheus ({resource})"] = meter
    if settings.metrics_api:
        meters["metrics.k8s.io"] = metrics_api or _no_metrics_api
    answers = {} if answers is None else answers
    for source, read in meters.items():
        if source not in answers:
            try:
                answers[source] = list(read())
            except PlatformError as error:
                answers[source] = error
        try:
            if isinstance(answer := answers[source], PlatformError):
                raise answer.with_traceback(None)
            snapshot = _raised(snapshot, source, answer)
        except PlatformError as error:
            snapshot = _warned(snapshot, f"no load from {source}, so allocation counts: {error}")
    return snapshot


def _no_metrics_api() -> Iterable[Reading]:
    raise PlatformError("only a live Kubernetes cluster has it")


def _warned(snapshot: Snapshot, warning: str) -> Snapshot:
    return replace(snapshot, warnings=(*snapshot.warnings, warning))


def _raised(snapshot: Snapshot, source: str, readings: Iterable[Reading]) -> Snapshot:
    hosts = snapshot.substrate.host_named
    host_of = _host_finder(hosts)
    measured: dict[str, dict[str, int]] = {}
    for label, resource, amount in readings:
        if name := host_of(label):
            amounts = measured.setdefault(name, {})
            amounts[resource] = max(amount, amounts.get(resource, 0))
    fuller = []
    for name, amounts in measured.items():
        host, used = hosts[name], dict(hosts[name].used)
        for resource, amount in amounts.items():
            allocated = snapshot.usage[name].get(resource, 0)
            if (excess := min(amount, host.capacity.get(resource, 0)) - allocated) > 0:
                used[resource] = used.get(resource, 0) + excess
        fuller.append(replace(host, used=used))
    snapshot = snapshot.with_hosts(fuller)
    if silent := [name for name in hosts if name not in measured and hosts[name].schedulable]:
        some = ", ".join(silent[:3]) + (f" and {len(silent) - 3} more" if silent[3:] else "")
        return _warned(snapshot, f"{source} has no fresh load for {some}, so allocation counts")
    return snapshot


def _host_finder(names: Iterable[str]) -> Callable[[str], str | None]:
    """Exporters add a port to a host's name, and add or drop its domain."""
    exact = set(names)
    short: dict[str, str | None] = {}
    for name in exact:
        first = name.partition(".")[0]
        short[first] = None if first in short else name

    def find(label: str) -> str | None:
        bare = label.rpartition(":")[0] or label
        candidates = (label, bare, bare.partition(".")[0])
        return next((name for name in candidates if name in exact), short.get(bare))

    return find


def _ask_prometheus(
    settings: LoadSettings, server: PrometheusSettings, resource: str, query: str
) -> Iterator[Reading]:
    for labels, measured in prometheus.ask(settings, server, query):
        if server.host_label not in labels:
            raise PlatformError(f"a result has no label {server.host_label!r}; set hostLabel")
        value = measured * (1000 if resource == CPU else 1)
        if 0 <= value <= LARGEST:
            yield Reading(str(labels[server.host_label]), resource, math.ceil(value))
