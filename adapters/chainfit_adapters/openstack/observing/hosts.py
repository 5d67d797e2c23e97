"""Reading hosts from Nova and Placement. A host is named by its compute service."""

import math
import time
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.model.openstack import OpenStackSettings
from chainfit.model.quantity import DISK, SECOND, Resources
from chainfit.model.substrate import Host
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.pins import PIN_PREFIX
from chainfit_adapters.openstack.model.resources import (
    CPU_CLASSES,
    GIB,
    PCPU,
    Step,
    from_placement,
)
from chainfit_adapters.openstack.model.service import RELEASED_TRAIT, Service
from chainfit_adapters.openstack.model.tree import Tree
from chainfit_adapters.openstack.observing.providers import Providers


class Node(NamedTuple):
    host: Host
    """Its usage includes chainfit's servers."""
    tree: Tree


@dataclass(frozen=True)
class Nodes:
    named: Mapping[str, Node]
    warnings: tuple[str, ...] = ()

    @property
    def has_dedicated_cpus(self) -> bool:
        return any(PCPU in node.tree.capacity for node in self.named.values())

    @property
    def steps(self) -> dict[str, Step]:
        """For each resource class, the sizes that every host accepts."""
        steps: dict[str, Step] = {}
        for provider in (p for node in self.named.values() for p in node.tree.providers):
            for name, (_, _, step) in provider.inventories.items():
                known = steps.get(name, Step())
                steps[name] = Step(max(known.least, step.least), math.lcm(known.size, step.size))
        return steps

    @property
    def allocated_cpus(self) -> dict[str, Resources]:
        """The VCPU and PCPU of each consumer, in a cloud that has both."""
        nodes = self.named.values() if self.has_dedicated_cpus else ()
        return {
            consumer: {name: held[name] for name in CPU_CLASSES if held[name]}
            for node in nodes
            for consumer, held in node.tree.consumers.items()
        }


class Hosts:
    def __init__(self, api: Api, settings: OpenStackSettings) -> None:
        self._api = api
        self._settings = settings
        self._providers = Providers(api)

    def read(self) -> Nodes:
        hypervisors = self._hypervisors()
        services = {service.host: service for service in self._services()}
        metadata = self._aggregate_metadata()
        by_id = self._providers.read(hypervisor["id"] for hypervisor in hypervisors)
        count = Counter(hypervisor["service"]["host"] for hypervisor in hypervisors)
        trees = {}
        warnings = set()
        for hypervisor in hypervisors:
            name = hypervisor["service"]["host"]
            tree = by_id.get(hypervisor["id"])
            if count[name] > 1:
                warnings.add(f"host {name} is left out: a pin cannot tell its nodes apart")
            elif not (tree and tree.capacity.keys() & CPU_CLASSES and name in services):
                warnings.add(f"host {name} is left out: Placement lists no VCPU or PCPU for it")
            else:
                trees[name] = tree
        cpu_classes = any(PCPU in tree.capacity for tree in trees.values())
        hosts = [
            self._host(services[name], tree, metadata.get(name, {}), cpu_classes)
            for name, tree in sorted(trees.items())
        ]
        hosts = _with_disk_pools_divided(hosts, self._settings.disk_pool_key)
        return Nodes({h.name: Node(h, trees[h.name]) for h in hosts}, tuple(sorted(warnings)))

    def service_of(self, host: str) -> Service:
        for service in self._services(host=host):
            return service
        raise _unknown(host)

    def root_providers(self, hosts: Collection[str]) -> dict[str, str]:
        """The id of each host's root provider, which is that of its hypervisor."""
        found = {entry["service"]["host"]: entry["id"] for entry in self._hypervisors()}
        for host in set(hosts) - found.keys():
            raise _unknown(host)
        return found

    def _host(
        self, service: Service, tree: Tree, metadata: Mapping[str, str], cpu_classes: bool
    ) -> Host:
        traits = [t for t in tree.traits if t != RELEASED_TRAIT and not t.startswith(PIN_PREFIX)]
        labels = dict.fromkeys(sorted(traits), "true") | dict(metadata)
        labels["availability_zone"] = service.zone
        capacity = from_placement(tree.capacity, cpu_classes)
        largest = from_placement(tree.largest, cpu_classes)
        down = service.is_down(time.time(), self._settings.down_after / SECOND)
        return Host(
            name=service.host,
            capacity=capacity,
            used=from_placement(tree.used, cpu_classes),
            rack=metadata.get(self._settings.rack_key) or service.zone,
            labels=labels,
            largest={name: most for name, most in largest.items() if most < capacity[name]},
            schedulable=service.enabled and service.up,
            down=down,
            not_ready=not (service.up or down),
            released=service.released or (service.enabled and RELEASED_TRAIT in tree.traits),
        )

    def _hypervisors(self) -> list[Json]:
        # Nova drops records without a service from a page, and then gives no link to the next.
        listed = self._api.items_by_id("compute", "/os-hypervisors/detail", "hypervisors")
        return [hypervisor for hypervisor in listed if hypervisor["hypervisor_type"] != "ironic"]

    def _services(self, **query: str) -> list[Service]:
        query["binary"] = "nova-compute"
        return list(map(_service, self._api.items("compute", "/os-services", "services", **query)))

    def _aggregate_metadata(self) -> dict[str, dict[str, str]]:
        """Where two aggregates of a host disagree, the older one counts."""
        metadata: dict[str, dict[str, str]] = {}
        aggregates = self._api.items("compute", "/os-aggregates", "aggregates")
        for aggregate in sorted(aggregates, key=lambda entry: -entry["id"]):
            for host in aggregate["hosts"] or ():
                metadata.setdefault(host, {}).update(aggregate["metadata"] or {})
        return metadata


def _unknown(host: str) -> PlatformError:
    return PlatformError(f"Nova has no compute host named {host!r}")


def _service(entry: Json) -> Service:
    updated = entry.get("updated_at") and datetime.fromisoformat(entry["updated_at"])
    return Service(
        id=entry["id"],
        host=entry["host"],
        zone=entry["zone"],
        enabled=entry["status"] == "enabled",
        disabled_reason=entry.get("disabled_reason") or "",
        up=entry["state"] == "up",
        forced_down=entry["forced_down"],
        updated_at=updated.replace(tzinfo=UTC).timestamp() if updated else None,
    )


def _with_disk_pools_divided(hosts: list[Host], key: str) -> list[Host]:
    """Hosts on one Ceph pool each report all of it. Each gets an equal share of what is free."""
    pools: dict[str, list[Host]] = {}
    for host in hosts:
        if key in host.labels and DISK in host.capacity:
            pools.setdefault(host.labels[key], []).append(host)
    divided = {}
    for members in pools.values():
        size = min(host.capacity[DISK] for host in members)
        free = max(size - sum(host.used.get(DISK, 0) for host in members), 0)
        share = free // len(members) // GIB * GIB
        for host in members:
            capacity = {**host.capacity, DISK: host.used.get(DISK, 0) + share}
            divided[host.name] = replace(host, capacity=capacity)
    return [divided.get(host.name, host) for host in hosts]
