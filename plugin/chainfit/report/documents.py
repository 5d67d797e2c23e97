"""What `-o json` and `-o yaml` print: millicores, bytes, Mbps and milliseconds."""

from collections import defaultdict
from typing import Any

from chainfit.health import health_of_chains
from chainfit.model.chain import ChainKey
from chainfit.model.document import API_VERSION
from chainfit.model.health import Health
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Decision, Plan
from chainfit.model.quantity import CPU, MBPS
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host

Data = dict[str, Any]


def _named(key: ChainKey, field: str = "name") -> Data:
    return {field: key.name, "namespace": key.namespace} if key.namespace else {field: key.name}


def _instance(instance: Instance) -> Data:
    entry = {
        "name": instance.name,
        "function": instance.function,
        "role": instance.role,
        "host": instance.host,
        "resources": dict(instance.resources),
    }
    if instance.load is not None:
        return entry | {"shared": True, "load": instance.load}
    return entry | {"rented": True} if instance.rented else entry


def _link(link: Link) -> Data:
    mbps = link.bps / MBPS if link.bps % MBPS else link.bps // MBPS
    entry = {"from": link.source, "to": link.target, "mbps": mbps, "path": list(link.path)}
    return entry | {"multicast": True} if link.multicast else entry


def _layout(placement: Placement) -> Data:
    return {
        "stages": [list(stage) for stage in placement.stages],
        "instances": [_instance(instance) for instance in placement.instances],
        "links": [_link(link) for link in placement.links],
    }


def decision_entry(decision: Decision) -> Data:
    entry = _named(decision.chain.key)
    if rejection := decision.rejection:
        reason = f"{rejection.reason}; {rejection.remedy}" if rejection.remedy else rejection.reason
        entry |= {"status": "rejected", "cause": rejection.cause, "reason": reason}
        return entry | {"stillRunning": True} if decision.change != "new" else entry
    assert decision.placement and decision.figures
    cost, delay, hops = decision.figures
    entry |= {"status": "placed", "change": decision.change}
    entry |= _layout(decision.placement)
    entry |= {"cost": round(cost, 6), "delayMs": delay / 10**6, "hops": hops}
    if decision.chain.spec.revenue:
        entry["revenue"] = decision.chain.spec.revenue
    if decision.proof:
        entry |= {"optimal": decision.proof.optimal, "gap": round(decision.proof.gap, 6)}
    if decision.restarts:
        entry["restarts"] = list(decision.restarts)
    if decision.wakes:
        entry["restoredHosts"] = list(decision.wakes)
    if decision.notes:
        entry["notes"] = list(decision.notes)
    return entry


def plan_document(plan: Plan) -> Data:
    document: Data = {
        "apiVersion": API_VERSION,
        "kind": "Plan",
        "phi": round(plan.phi, 6),
        "phiAfter": round(plan.phi_after, 6),
        "chains": [decision_entry(decision) for decision in plan.decisions],
        "migrations": [
            _named(move.chain, "chain")
            | {"instance": move.instance, "from": move.source, "to": move.target}
            for move in plan.migrations
        ],
        "releasedHosts": list(plan.released_hosts),
    }
    if plan.restored_hosts:
        document["restoredHosts"] = list(plan.restored_hosts)
    if plan.watts_saved is not None:
        document["wattsSaved"] = round(plan.watts_saved, 1)
    return document | {"notes": list(plan.notes)} if plan.notes else document


def deletion_document(keys: list[ChainKey]) -> Data:
    return {"apiVersion": API_VERSION, "kind": "Deletion", "chains": [_named(key) for key in keys]}


def _host(host: Host, snapshot: Snapshot, scarce: bool) -> Data:
    return {
        "name": host.name,
        "rack": host.rack,
        "schedulable": host.schedulable,
        "down": host.down,
        "released": host.released,
        "scarce": scarce,
        "capacity": dict(host.capacity),
        "used": dict.fromkeys(host.capacity, 0) | dict(snapshot.usage[host.name]),
        "labels": dict(host.labels),
    }


def rack_totals(snapshot: Snapshot) -> list[Data]:
    members = defaultdict(list)
    for host in snapshot.substrate.hosts:
        members[host.rack].append(host)
    return [
        {
            "name": name,
            "hosts": len(members[name]),
            "capacity": {CPU: sum(host.capacity.get(CPU, 0) for host in members[name])},
            "used": {CPU: sum(snapshot.usage[host.name].get(CPU, 0) for host in members[name])},
            "uplinkMbps": None if rack.uplink is None else rack.uplink / MBPS,
        }
        for name, rack in snapshot.substrate.rack_named.items()
    ]


def _health(health: Health) -> Data:
    return {"health": health.state} | ({"reason": health.reason} if health.reason else {})


def status_document(snapshot: Snapshot, band: ScarceBand) -> Data:
    health = health_of_chains(snapshot)
    scarce = {host.name for host in snapshot.scarce_hosts(band)}
    return {
        "apiVersion": API_VERSION,
        "kind": "Status",
        "phi": round(snapshot.phi(band), 6),
        "hosts": [_host(host, snapshot, host.name in scarce) for host in snapshot.substrate.hosts],
        "racks": rack_totals(snapshot),
        "chains": [
            _named(p.key)
            | {"ready": all(map(snapshot.is_up, p.instances))}
            | _health(health[p.key])
            | _layout(p)
            for p in snapshot.chains
        ],
    }
