"""Measures the traffic that enters chains, with a PromQL query or from the steering's counters."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import cast

from chainfit import prometheus
from chainfit.adapter import Adapter
from chainfit.errors import PlatformError
from chainfit.interfaces import TrafficCounting
from chainfit.model.chain import ChainKey
from chainfit.model.load import LoadSettings
from chainfit.model.quantity import LARGEST

_QUERIES_AT_ONCE = 8
_NO_COUNTERS = "its steering counts no traffic; set autoscale.query"

Measurement = float | str
"""Bits a second, or why there is no figure."""


class TrafficMeter:
    def __init__(
        self, adapter: Adapter, settings: LoadSettings, clock: Callable[[], float]
    ) -> None:
        self._adapter = adapter
        self._settings = settings
        self._clock = clock
        self._counters: Mapping[ChainKey, Mapping[str, float]] = {}
        self._counted_at = 0.0

    def measure(self, queries: Mapping[ChainKey, str | None]) -> dict[ChainKey, Measurement]:
        """A chain without a query is measured by counters, and left out until they give a rate."""
        distinct = list({query for query in queries.values() if query})
        with ThreadPoolExecutor(_QUERIES_AT_ONCE) as pool:
            answers = dict(zip(distinct, pool.map(self._ask, distinct), strict=True))
        asked = {key: answers[query] for key, query in queries.items() if query}
        counted = [key for key, query in queries.items() if not query]
        return asked | (self._count(counted) if counted else {})

    def _ask(self, query: str) -> Measurement:
        server = self._settings.prometheus
        if server is None:
            return "the controller's settings have no load.prometheus.url"
        try:
            values = [series.value for series in prometheus.ask(self._settings, server, query)]
        except PlatformError as error:
            return f"Prometheus: {error}"
        if not values:
            return "its query has no fresh result"
        if not all(0 <= value <= LARGEST for value in values):
            return "the result of its query is not an amount of traffic"
        return sum(values)

    def _count(self, keys: list[ChainKey]) -> dict[ChainKey, Measurement]:
        if not hasattr(self._adapter, "count_traffic"):
            return dict.fromkeys(keys, _NO_COUNTERS)
        before = self._counters
        self._counters = {}
        try:
            self._counters = cast(TrafficCounting, self._adapter).count_traffic()
        except PlatformError as error:
            return dict.fromkeys(keys, str(error))
        now = self._clock()
        seconds = now - self._counted_at
        self._counted_at = now
        rates: dict[ChainKey, Measurement] = {}
        for key in keys:
            if key not in self._counters:
                rates[key] = "its steering reports no counters; if it has none, set autoscale.query"
            elif seconds > 0 and (added := _increases(before.get(key, {}), self._counters[key])):
                rates[key] = 8 * sum(added) / seconds
        return rates


def _increases(before: Mapping[str, float], after: Mapping[str, float]) -> list[float]:
    """Counters that are new or have started again are left out, as their span is unknown.

    The one figure that is then too low is harmless: only the highest of a window shrinks a chain.
    """
    common = before.keys() & after.keys()
    return [after[node] - before[node] for node in common if after[node] >= before[node]]
