"""How many more copies of some chains fit, and how many more hosts a given number would need.

Every answer is a plan that was really made: `fits` copies were all placed in one plan, and one more
were not. The count is found by exponential search from an estimate, which comes from placing copies
one at a time. The estimate is mostly right, so the cost is about three plans of that many chains.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import count, islice
from typing import NamedTuple

from chainfit.errors import InputError
from chainfit.model.chain import ServiceChain
from chainfit.model.plan import Rejection
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.model.wording import suggest
from chainfit.planner import Planner

DEFAULT_LIMIT = 10_000
"""Counting stops here, since a chain that takes nothing would fit without end."""
_LONGEST_STEM = 40


class Capacity(NamedTuple):
    fits: int
    limited_by: Rejection | None
    """Why one more does not fit. None if counting stopped at the limit."""


class Expansion(NamedTuple):
    want: int
    like: str
    hosts: int | None
    """How many to add. None if no number of such hosts is enough."""
    limited_by: Rejection | None = None
    """What more such hosts would not cure."""


def capacity_for(
    snapshot: Snapshot,
    chains: Sequence[ServiceChain],
    settings: Settings,
    limit: int = DEFAULT_LIMIT,
) -> Capacity:
    """Several chains count as one set: a copy is one of each."""

    @cache
    def rejections(copies: int) -> list[Rejection]:
        return _rejections(snapshot, chains, copies, settings)

    estimate = _fit_one_by_one(snapshot, chains, settings, limit)
    too_many = _boundary(lambda n: n > limit or bool(rejections(n)), guess=estimate + 1)
    return Capacity(too_many - 1, None if too_many > limit else rejections(too_many)[0])


def expansion_for(
    snapshot: Snapshot, chains: Sequence[ServiceChain], settings: Settings, want: int, like: str
) -> Expansion:
    """The fewest new hosts like the one named `like` with which `want` copies fit."""
    hosts = snapshot.substrate.host_named
    if like not in hosts:
        raise InputError(f"--like: there is no host {like!r}; {suggest(like, hosts)}")
    if hosts[like].failed:
        raise InputError(f"--like: {like} has failed; name a host that works")

    @cache
    def rejections(added: int) -> list[Rejection]:
        return _rejections(_with_more_hosts(snapshot, hosts[like], added), chains, want, settings)

    if not rejections(0):
        return Expansion(want, like, 0)
    # One copy never needs more hosts than it has instances. If that many more hosts admit no
    # further chain, then something else is short.
    too_few = 0
    enough = sum(map(_most_instances, chains))
    while left := rejections(enough):
        if len(left) >= len(rejections(too_few)):
            return Expansion(want, like, None, left[0])
        too_few = enough
        enough *= 2
    return Expansion(want, like, _bisect(lambda added: not rejections(added), too_few, enough))


def _most_instances(chain: ServiceChain) -> int:
    """Each function may have as many balancers or mergers as it has instances."""
    return 2 * sum(function.most_instances for function in chain.spec.functions)


def _boundary(holds: Callable[[int], bool], guess: int) -> int:
    """A number from 1 for which `holds` is true while it is false for the one before."""
    low = guess - 1
    high = guess
    step = 1
    while not holds(high):
        low = high
        high += step
        step *= 2
    while low > 0 and holds(low):
        high = low
        low = max(low - step, 0)
        step *= 2
    return _bisect(holds, low, high)


def _bisect(holds: Callable[[int], bool], low: int, high: int) -> int:
    """Where `holds` turns true, given that it is false for `low` and true for `high`."""
    while high - low > 1:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high


def _copies(snapshot: Snapshot, chains: Sequence[ServiceChain]) -> Iterator[list[ServiceChain]]:
    """One set after another, under names that no running chain has."""
    taken = {key.name for key in snapshot.running}
    numbers = count(1)

    def renamed(chain: ServiceChain) -> ServiceChain:
        stem = chain.key.name[:_LONGEST_STEM].rstrip("-.")
        name = next(name for n in numbers if (name := f"{stem}-{n}") not in taken)
        return chain.model_copy(
            update={"metadata": chain.metadata.model_copy(update={"name": name})}
        )

    while True:
        yield [renamed(chain) for chain in chains]


def _fit_one_by_one(
    snapshot: Snapshot, chains: Sequence[ServiceChain], settings: Settings, limit: int
) -> int:
    planner = Planner(snapshot, settings, explain=False)
    for placed, copy in enumerate(islice(_copies(snapshot, chains), limit)):
        if any(decision.rejection for decision in planner.place_all(copy)):
            return placed
    return limit


def _rejections(
    snapshot: Snapshot, chains: Sequence[ServiceChain], copies: int, settings: Settings
) -> list[Rejection]:
    wanted = [chain for copy in islice(_copies(snapshot, chains), copies) for chain in copy]
    decisions = Planner(snapshot, settings, explain=False).place_all(wanted)
    return [decision.rejection for decision in decisions if decision.rejection]


def _with_more_hosts(snapshot: Snapshot, model: Host, number: int) -> Snapshot:
    """With new hosts in the rack of `model`, wired to the same neighbours."""
    substrate = snapshot.substrate
    ends = (end for wire in substrate.wires for end in (wire.a, wire.b))
    taken = {*substrate.host_named, *substrate.rack_named, *ends}
    unused = (name for n in count(1) if (name := f"{model.name}-new-{n}") not in taken)
    names = list(islice(unused, number))
    wires = [
        replace(wire, a=name) if wire.a == model.name else replace(wire, b=name)
        for wire in substrate.wires
        if model.name in (wire.a, wire.b)
        for name in names
    ]
    hosts = (*substrate.hosts, *(_new_host(model, name) for name in names))
    larger = replace(substrate, hosts=hosts, wires=(*substrate.wires, *wires))
    return replace(snapshot, substrate=larger)


def _new_host(model: Host, name: str) -> Host:
    # What a host runs without being occupied, such as DaemonSets, would run on a new one too.
    return replace(
        model,
        name=name,
        used={} if model.occupied else model.used,
        labels={
            key: name if key.endswith("hostname") else value for key, value in model.labels.items()
        },
        schedulable=True,
        occupied=False,
        lingering=False,
        released=False,
    )
