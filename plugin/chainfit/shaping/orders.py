"""The orders of a flexible chain that carry the least traffic, found without listing them all."""

from bisect import insort
from collections.abc import Iterable

from chainfit.model.chain import ChainSpec, Function

Order = tuple[Function, ...]

MAX_STEPS = 20_000


def best_orders(spec: ChainSpec, limit: int) -> list[Order]:
    """At most `limit` orders that honour every `after`, least total bandwidth first."""
    if spec.order == "fixed":
        return [spec.functions]
    return _OrderSearch(spec, limit).run()


def is_allowed(order: Order) -> bool:
    position = {function.name: i for i, function in enumerate(order)}
    return all(position[name] < i for i, function in enumerate(order) for name in function.after)


class _OrderSearch:
    """Branch and bound, trying the functions that thin the traffic most first.

    Without precedence that greedy order is optimal, which gives the bound. With precedence, a
    prefix is also dropped once `limit` cheaper ones have led to the same state.
    """

    def __init__(self, spec: ChainSpec, limit: int) -> None:
        self._functions = sorted(spec.functions, key=lambda function: function.traffic_ratio)
        bit = {function.name: 1 << i for i, function in enumerate(self._functions)}
        self._needs = [sum({bit[name] for name in f.after}) for f in self._functions]
        self._entering = float(spec.bandwidth)
        self._limit = limit
        self._found: list[tuple[float, int, Order]] = []
        self._prefixes: dict[tuple[int, str], list[float]] = {}
        self._steps = 0

    def run(self) -> list[Order]:
        self._extend((), 0, self._entering, 0.0)
        return [order for _, _, order in self._found]

    def _extend(self, order: Order, done: int, rate: float, total: float) -> None:
        self._steps += 1
        rest = [i for i in range(len(self._functions)) if not done >> i & 1]
        if not rest:
            insort(self._found, (total + rate, self._steps, order))
            del self._found[self._limit :]
            return
        if len(self._found) == self._limit:
            least = total + _least_traffic(rate, [self._functions[i] for i in rest])
            if least >= self._found[-1][0] * (1 - 1e-12):
                return
        rivals = self._prefixes.setdefault((done, f"{rate:.9g}"), [])
        if len(rivals) >= self._limit and rivals[self._limit - 1] <= total:
            return
        insort(rivals, total)
        for i in rest:
            if self._found and self._steps > MAX_STEPS:
                return
            if not self._needs[i] & ~done:
                function = self._functions[i]
                inbound = rate if function.bandwidth is None else function.bandwidth
                leaving = inbound * function.traffic_ratio
                self._extend((*order, function), done | 1 << i, leaving, total + inbound)


def _least_traffic(rate: float, by_ratio: Iterable[Function]) -> float:
    """A lower bound on the traffic into these functions and out of the last."""
    total = 0.0
    ratios = []
    resets = False
    for function in by_ratio:
        if function.bandwidth is None:
            ratios.append(function.traffic_ratio)
        else:
            total = total + function.bandwidth
            resets = True
            rate = min(rate, function.bandwidth * function.traffic_ratio)
    for ratio in ratios:
        total += rate
        rate *= min(ratio, 1) if resets else ratio
    return total + rate
