"""Inventories, read into a cluster."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chainfit.errors import InputError
from chainfit.files.loading import is_kind, read_documents
from chainfit.files.network_rules import check_inventories
from chainfit.files.parsing import Faults, Parsed
from chainfit.files.text import MAX_DATA_BYTES
from chainfit.files.validation import validate
from chainfit.model.document import plain_data, raw_mapping
from chainfit.model.inventory import (
    HostEntry,
    Inventory,
    InventorySpec,
    LinkEntry,
    RackEntry,
    WiredHost,
)
from chainfit.model.placement import Placement
from chainfit.model.quantity import PODS
from chainfit.model.substrate import Host, Offer, Power, Rack, Substrate, Taint, Wire

_KUBERNETES_API = re.compile(r"v1|(apps|batch|autoscaling|policy|[a-z.]+\.k8s\.io)/v\w+")


class Inventories(NamedTuple):
    """What a set of `--inventory` files holds."""

    substrate: Substrate
    running: tuple[Placement, ...]
    platform: str | None
    kubernetes_objects: list[dict[str, Any]]


def with_topology(host: Host, entry: WiredHost) -> Host:
    """The host with what the entry states: rack, port, labels, instance limit, power, cells."""
    capacity = host.capacity
    if entry.max_instances is not None:
        limit = min(host.limit(PODS), host.used.get(PODS, 0) + entry.max_instances)
        capacity = {**capacity, PODS: int(limit)}
    return replace(
        host,
        capacity=capacity,
        rack=entry.rack or host.rack,
        bandwidth=host.bandwidth if entry.bandwidth is None else entry.bandwidth,
        labels={**host.labels, **entry.labels},
        power=Power(entry.power.idle, entry.power.peak) if entry.power else host.power,
        numa_cells=entry.numa_cells or host.numa_cells,
    )


def _host(entry: HostEntry) -> Host:
    host = Host(
        entry.name,
        entry.capacity,
        entry.used,
        taints=tuple(Taint(t.key, t.value, t.effect) for t in entry.taints),
        largest=entry.largest,
        device_pools=entry.device_pools,
        schedulable=entry.schedulable and not (entry.down or entry.not_ready or entry.draining),
        down=entry.down,
        not_ready=entry.not_ready and not entry.down,
        occupied=any(entry.used.values()) if entry.occupied is None else entry.occupied,
        reschedulable=entry.reschedulable,
        released=entry.released,
        draining=entry.draining,
    )
    return with_topology(host, entry)


def rack_from(entry: RackEntry) -> Rack:
    return Rack(entry.name, entry.uplink, entry.delay, entry.price)


def wire_from(link: LinkEntry) -> Wire:
    reverse = link.bandwidth if link.reverse_bandwidth is None else link.reverse_bandwidth
    return Wire(
        *link.between, link.bandwidth, reverse, link.duplex == "half", link.delay, link.price
    )


def substrate_from(specs: list[InventorySpec]) -> Substrate:
    return Substrate(
        hosts=tuple(_host(entry) for spec in specs for entry in spec.hosts),
        racks=tuple(rack_from(entry) for spec in specs for entry in spec.racks),
        wires=tuple(wire_from(link) for spec in specs for link in spec.links),
        offers=tuple(Offer(**vars(offer)) for spec in specs for offer in spec.offers),
        multicast=any(spec.multicast for spec in specs),
        cpu_step=next((spec.cpu_step for spec in specs if spec.cpu_step), 1),
    )


def is_kubernetes_object(document: Parsed) -> bool:
    """Whether it is of a kind that is built into Kubernetes."""
    version = str(document.data.get("apiVersion")) if document.kind else ""
    return document.kind in ("Node", "Pod") or bool(_KUBERNETES_API.fullmatch(version))


def inventories_in(documents: Iterable[Parsed], faults: Faults) -> Inventories:
    objects = []
    ours = []
    for document in documents:
        if is_kubernetes_object(document):
            objects.append(document.data if document.json_text else plain_data(document.data))
        elif is_kind(document, faults, "Inventory"):
            ours.append(document)
    nodes = [str(raw_mapping(o, "metadata").get("name")) for o in objects if o["kind"] == "Node"]
    check_inventories(ours, nodes, faults)
    valid = [(d, found.spec) for d in ours if (found := validate(Inventory, d, faults))]
    running = []
    stated: dict[str, object] = {}
    for document, spec in valid:
        for field, value in (("cpuStep", spec.cpu_step), ("platform", spec.platform)):
            if value and stated.setdefault(field, value) != value:
                document.report(faults, ("spec", field), "differs from another inventory's")
        for i, record in enumerate(spec.running):
            try:
                running.append(record.placement())
            except ValueError as error:
                document.report(faults, ("spec", "running", i), f"{error}; take a new snapshot")
    specs = [spec for _, spec in valid]
    platform = next((spec.platform for spec in specs if spec.platform), None)
    return Inventories(substrate_from(specs), tuple(running), platform, objects)


def load_inventories(paths: Iterable[Path]) -> Inventories:
    faults = Faults()
    paths = list(paths)
    found = inventories_in(read_documents(paths, faults, MAX_DATA_BYTES), faults)
    faults.check()
    if not (found.substrate.hosts or any(o["kind"] == "Node" for o in found.kubernetes_objects)):
        raise InputError(
            f"no hosts in {', '.join(map(str, paths))}; give an Inventory with spec.hosts, "
            "or the output of `kubectl get nodes,pods -A -o json`"
        )
    return found
