"""Lays a Topology over a cluster that does not know its own network."""

from dataclasses import replace
from pathlib import Path

from chainfit.errors import InputError
from chainfit.files.inventory import rack_from, wire_from, with_topology
from chainfit.files.loading import is_kind, read_documents
from chainfit.files.network_rules import check_topologies
from chainfit.files.parsing import Faults, Parsed
from chainfit.files.text import MAX_DATA_BYTES
from chainfit.files.validation import validate
from chainfit.model.document import raw_entries, raw_mapping
from chainfit.model.inventory import Inventory, InventorySpec, Topology, TopologySpec
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of


def _network_in(document: Parsed, faults: Faults) -> TopologySpec | InventorySpec | None:
    """An edited snapshot serves as a topology too."""
    hosts = raw_entries(raw_mapping(document.data, "spec"), "hosts")
    if document.kind == "Inventory" and any("capacity" in host for _, host in hosts):
        inventory = validate(Inventory, document, faults)
        return inventory.spec if inventory else None
    topology = validate(Topology, document, faults)
    return topology.spec if topology else None


class Overlay:
    """The racks, links and host details of a Topology, to be laid over each new snapshot."""

    def __init__(self, documents: list[Parsed], faults: Faults) -> None:
        self._documents = [d for d in documents if is_kind(d, faults, "Topology", "Inventory")]
        check_topologies(self._documents, [], faults)
        specs = [spec for d in self._documents if (spec := _network_in(d, faults))]
        self._from_inventory = any(isinstance(spec, InventorySpec) for spec in specs)
        self._hosts = {entry.name: entry for spec in specs for entry in spec.hosts}
        self._racks = {entry.name: rack_from(entry) for spec in specs for entry in spec.racks}
        self._wires = tuple(wire_from(link) for spec in specs for link in spec.links)
        self._names_checked = False

    def over(self, snapshot: Snapshot) -> Snapshot:
        substrate = snapshot.substrate
        # Names are checked only once, so that a host which leaves later stops no controller.
        if not self._names_checked:
            faults = Faults()
            check_topologies(self._documents, list(substrate.host_named), faults)
            faults.check()
            self._names_checked = True
        hosts = tuple(
            with_topology(host, self._hosts[host.name]) if host.name in self._hosts else host
            for host in substrate.hosts
        )
        racks = {rack.name: rack for rack in substrate.racks} | self._racks
        wires = self._wires or substrate.wires
        laid = replace(
            substrate, hosts=hosts, wires=wires, racks=tuple(racks.values())
        ).as_one_graph()
        linked = {end for wire in laid.wires for end in (wire.a, wire.b)}
        mismatches = {
            "names hosts that the cluster lacks": self._hosts.keys() - laid.host_named.keys(),
            "names racks that hold no host": self._racks.keys() - {host.rack for host in hosts},
            "links nothing to": laid.host_named.keys() - linked if wires else (),
        }
        warnings = [
            f"the topology {what}: {some_of(sorted(n))}" for what, n in mismatches.items() if n
        ]
        if self._from_inventory:
            warnings.append(
                "the topology is an Inventory: capacity, use and offers still come from the source"
            )
        return replace(snapshot, substrate=laid, warnings=(*snapshot.warnings, *warnings))


def load_topology(path: Path) -> Overlay:
    faults = Faults()
    documents = read_documents([path], faults, MAX_DATA_BYTES)
    overlay = Overlay(documents, faults)
    faults.check()
    if not documents:
        raise InputError(f"no Topology in {path}")
    return overlay
