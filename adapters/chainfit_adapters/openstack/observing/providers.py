"""Capacity and allocations, from Placement.

A provider's generation rises with its inventories, its traits and every new allocation, but not
when an allocation is deleted. So its allocations are read again when either the generation or the
usage has changed; one call tells the usage of all providers but the full ones.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.resources import Step
from chainfit_adapters.openstack.model.tree import Inventory, Provider, Tree


class Providers:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._known: dict[str, Provider] = {}

    def read(self, roots: Iterable[str]) -> dict[str, Tree]:
        """The trees of these root providers, but for those that Placement does not have."""
        wanted = set(roots)
        known = self._known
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
        return {root: Tree(root, tuple(providers)) for root, providers in members.items()}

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
        inventories = {name: _inventory(found) for name, found in parts["inventories"].items()}
        traits = frozenset(parts["traits"])
        root = entry["root_provider_uuid"]
        return Provider(root, entry["generation"], inventories, traits, allocations)


def _inventory(entry: Json) -> Inventory:
    usable = int((entry["total"] - entry["reserved"]) * entry["allocation_ratio"])
    return Inventory(usable, entry["max_unit"], Step(entry["min_unit"], entry["step_size"]))
