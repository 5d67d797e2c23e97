"""Capacity and allocations, from Placement.

A provider's generation rises with its inventories, its traits and every new allocation, but not
when an allocation is deleted. So its allocations are read again when either the generation or the
usage has changed; one call tells the usage of all providers but the full ones.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from chainfit_adapters.openstack.api import Api, Json
from chainfit_adapters.openstack.flavors import from_placement


@dataclass(frozen=True)
class Provider:
    root: str
    generation: int
    inventories: Mapping[str, Json]
    traits: frozenset[str]
    allocations: Mapping[str, Mapping[str, int]]
    """By consumer and resource class."""

    @property
    def used(self) -> Counter[str]:
        used: Counter[str] = Counter()
        for amounts in self.allocations.values():
            used.update(amounts)
        return used


@dataclass(frozen=True)
class Tree:
    """A compute node with the providers nested in it, in chainfit's units."""

    capacity: Mapping[str, int]
    largest: Mapping[str, int]
    least: Mapping[str, int]
    step: Mapping[str, int]
    traits: frozenset[str]
    consumers: Mapping[str, Mapping[str, int]]

    @property
    def used(self) -> Counter[str]:
        used: Counter[str] = Counter()
        for amounts in self.consumers.values():
            used.update(amounts)
        return used


def _tree(providers: list[Provider]) -> Tree:
    capacity: Counter[str] = Counter()
    largest: dict[str, int] = {}
    least, step = {}, {}
    consumers: dict[str, Counter[str]] = {}
    for provider in providers:
        for name, inventory in provider.inventories.items():
            usable = inventory["total"] - inventory["reserved"]
            usable = int(usable * inventory["allocation_ratio"])
            capacity[name] += usable
            largest[name] = max(largest.get(name, 0), min(inventory["max_unit"], usable))
            least[name], step[name] = inventory["min_unit"], inventory["step_size"]
        for consumer, amounts in provider.allocations.items():
            consumers.setdefault(consumer, Counter()).update(from_placement(amounts))
    return Tree(
        from_placement(capacity),
        from_placement({name: n for name, n in largest.items() if n < capacity[name]}),
        from_placement(least),
        from_placement(step),
        frozenset().union(*(provider.traits for provider in providers)),
        consumers,
    )


class Providers:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._known: dict[str, Provider] = {}

    def read(self, roots: Iterable[str]) -> dict[str, Tree]:
        """The trees of these root providers, but for those that Placement does not have."""
        wanted, known = set(roots), self._known
        listed = self._api.get("placement", "/resource_providers")["resource_providers"]
        entries = [entry for entry in listed if entry["root_provider_uuid"] in wanted]
        usage = self._usage() if known else {}

        def current(entry: Json) -> Provider | None:
            return self._current(entry, known.get(entry["uuid"]), usage.get(entry["uuid"]))

        read = zip(entries, self._api.each(current, entries), strict=True)
        found = {entry["uuid"]: provider for entry, provider in read if provider}
        self._known = found
        members: dict[str, list[Provider]] = {}
        for provider in found.values():
            members.setdefault(provider.root, []).append(provider)
        return {root: _tree(providers) for root, providers in members.items()}

    def _usage(self) -> dict[str, Counter[str]]:
        found = self._api.get("placement", "/allocation_candidates", resources="MEMORY_MB:1")
        return {
            uuid: Counter({name: r["used"] for name, r in summary["resources"].items()})
            for uuid, summary in found["provider_summaries"].items()
        }

    def _current(
        self, entry: Json, known: Provider | None, used: Counter[str] | None
    ) -> Provider | None:
        if known and known.generation != entry["generation"]:
            known = None
        if known and used is not None and known.used == used:
            return known
        parts: Json = {}
        for part in ("allocations",) if known else ("allocations", "inventories", "traits"):
            found = self._api.find("placement", f"/resource_providers/{entry['uuid']}/{part}")
            if found is None:
                return None
            parts[part] = found[part]
        allocations = {uuid: held["resources"] for uuid, held in parts["allocations"].items()}
        if known:
            return replace(known, allocations=allocations)
        root, traits = entry["root_provider_uuid"], frozenset(parts["traits"])
        return Provider(root, entry["generation"], parts["inventories"], traits, allocations)
