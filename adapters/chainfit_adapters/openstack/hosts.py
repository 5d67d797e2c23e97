"""Hosts, named by their compute service, and the mark on those that chainfit has released."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.quantity import CPU, SECOND
from chainfit.model.substrate import Host
from chainfit_adapters.openstack.api import Api, Json
from chainfit_adapters.openstack.flavors import Step
from chainfit_adapters.openstack.providers import Providers, Tree
from chainfit_adapters.transfer import ApiError

RELEASED_TRAIT = "CUSTOM_CHAINFIT_RELEASED"
RELEASED_REASON = "released by chainfit"
DRAINED_REASON = "drained by chainfit"
_TRAIT_ATTEMPTS = 5


class Node(NamedTuple):
    host: Host
    """Its usage includes chainfit's servers."""
    tree: Tree


@dataclass(frozen=True)
class Nodes:
    named: Mapping[str, Node]
    warnings: tuple[str, ...]

    @property
    def steps(self) -> dict[str, Step]:
        """Sizes that every host accepts."""
        steps: dict[str, Step] = {}
        for _, tree in self.named.values():
            for name, size in tree.step.items():
                known = steps.get(name, Step())
                steps[name] = Step(max(known.least, tree.least[name]), math.lcm(known.size, size))
        return steps


def _disabled_as(service: Json, reason: str) -> bool:
    return bool(service["status"] == "disabled" and service["disabled_reason"] == reason)


def _is_down(service: Json, grace: float) -> bool:
    """Nova says "down" after a minute, which a restart of the message broker can take."""
    if service["state"] == "up":
        return False
    if service["forced_down"] or not service["updated_at"]:
        return True
    reported = datetime.fromisoformat(service["updated_at"]).replace(tzinfo=UTC)
    return time.time() - reported.timestamp() >= grace


def _host(
    service: Json, tree: Tree, metadata: Mapping[str, str], settings: OpenStackSettings
) -> Host:
    enabled = service["status"] == "enabled"
    labels = dict.fromkeys(sorted(tree.traits - {RELEASED_TRAIT}), "true") | dict(metadata)
    labels["availability_zone"] = service["zone"]
    marked = enabled and RELEASED_TRAIT in tree.traits
    down = _is_down(service, settings.down_after / SECOND)
    return Host(
        name=service["host"],
        capacity=tree.capacity,
        used=dict(tree.used),
        rack=metadata.get(settings.rack_key) or service["zone"],
        labels=labels,
        largest=tree.largest,
        schedulable=enabled and service["state"] == "up",
        down=down,
        not_ready=service["state"] != "up" and not down,
        released=marked or _disabled_as(service, RELEASED_REASON),
    )


class Hosts:
    def __init__(self, api: Api, settings: OpenStackSettings) -> None:
        self._api, self._settings = api, settings
        self._providers = Providers(api)

    def read(self) -> Nodes:
        hypervisors = self._hypervisors()
        services = {service["host"]: service for service in self._services()}
        metadata = self._aggregate_metadata()
        trees = self._providers.read(hypervisor["id"] for hypervisor in hypervisors)
        count = Counter(hypervisor["service"]["host"] for hypervisor in hypervisors)
        named, left_out = {}, {}
        for hypervisor in hypervisors:
            name, tree = hypervisor["service"]["host"], trees.get(hypervisor["id"])
            if count[name] > 1:
                left_out[name] = "a pin cannot tell its nodes apart"
            elif tree is None or CPU not in tree.capacity or name not in services:
                left_out[name] = "Placement lists no VCPU for it"
            else:
                host = _host(services[name], tree, metadata.get(name, {}), self._settings)
                named[name] = Node(host, tree)
        warnings = (f"host {name} is left out: {why}" for name, why in sorted(left_out.items()))
        return Nodes(dict(sorted(named.items())), tuple(warnings))

    def _hypervisors(self) -> list[Json]:
        # Nova drops records without a service from a page, and then gives no link to the next.
        listed = self._api.items_by_id("compute", "/os-hypervisors/detail", "hypervisors")
        return [hypervisor for hypervisor in listed if hypervisor["hypervisor_type"] != "ironic"]

    def _services(self, **query: str) -> Iterable[Json]:
        return self._api.items(
            "compute", "/os-services", "services", binary="nova-compute", **query
        )

    def _aggregate_metadata(self) -> dict[str, dict[str, str]]:
        """Where two aggregates of a host disagree, the older one counts."""
        metadata: dict[str, dict[str, str]] = {}
        aggregates = self._api.items("compute", "/os-aggregates", "aggregates")
        for aggregate in sorted(aggregates, key=lambda entry: -entry["id"]):
            for host in aggregate["hosts"] or ():
                metadata.setdefault(host, {}).update(aggregate["metadata"] or {})
        return metadata

    def release(self, host: str, cordon: bool) -> None:
        """A disabled service keeps the operator's reason, and so stays the operator's."""
        service, provider = self._locate(host)
        if service["status"] != "enabled":
            return
        if cordon:
            self._set(service, status="disabled", disabled_reason=RELEASED_REASON)
        else:
            self._mark(provider, True)

    def restore(self, host: str) -> None:
        service, provider = self._locate(host)
        self._mark(provider, False)
        if _disabled_as(service, RELEASED_REASON):
            self._set(service, status="enabled")

    def set_maintenance(self, host: str, closed: bool) -> None:
        service, provider = self._locate(host)
        if closed:
            if service["status"] == "enabled" or _disabled_as(service, RELEASED_REASON):
                self._set(service, status="disabled", disabled_reason=DRAINED_REASON)
            self._mark(provider, False)
        elif _disabled_as(service, DRAINED_REASON):
            self._set(service, status="enabled")

    def _set(self, service: Json, **change: str) -> None:
        self._api.send("compute", "PUT", f"/os-services/{service['id']}", change)

    def _locate(self, host: str) -> tuple[Json, str]:
        for service in self._services(host=host):
            for hypervisor in self._hypervisors():
                if hypervisor["service"]["id"] == service["id"]:
                    return service, hypervisor["id"]
        raise PlatformError(f"Nova has no compute host named {host!r}")

    def _mark(self, provider: str, released: bool) -> None:
        path = f"/resource_providers/{provider}/traits"
        for attempt in range(1, _TRAIT_ATTEMPTS + 1):
            current = self._api.get("placement", path)
            if (RELEASED_TRAIT in current["traits"]) == released:
                return
            if released:
                self._api.send("placement", "PUT", f"/traits/{RELEASED_TRAIT}")
            traits = sorted(set(current["traits"]) ^ {RELEASED_TRAIT})
            try:
                self._api.send("placement", "PUT", path, current | {"traits": traits})
                return
            except ApiError as error:  # 409: another writer came between
                if error.status != 409 or attempt == _TRAIT_ATTEMPTS:
                    raise
