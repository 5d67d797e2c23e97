"""What `-o json` and `-o yaml` print: millicores, bytes, Mbps and milliseconds."""

from collections.abc import Sequence
from typing import Any

from chainfit.health import HealthCheck
from chainfit.model.chain import ChainKey
from chainfit.model.change import Step
from chainfit.model.document import API_VERSION
from chainfit.model.health import Health
from chainfit.model.placement import Instance, Link, Placement
from chainfit.model.plan import Decision, Migration, Plan, Rejection
from chainfit.model.quantity import CPU, MBPS
from chainfit.model.settings import ScarceBand
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.report import changes, utilization
from chainfit.report.utilization import LinkLoad, RackTotal, ResourceTotal
from chainfit.whatif.capacity import Capacity, Expansion
from chainfit.whatif.outage import Impact, Outage

Data = dict[str, Any]


def _document(kind: str, **fields: Any) -> Data:
    return {"apiVersion": API_VERSION, "kind": kind, **fields}


def _if_set(**fields: Any) -> Data:
    """Only the fields that are not empty, zero or false."""
    return {name: value for name, value in fields.items() if value}


def _named(key: ChainKey, field: str = "name") -> Data:
    return {field: key.name} | _if_set(namespace=key.namespace)


def _mbps(bps: int) -> float:
    return bps / MBPS if bps % MBPS else bps // MBPS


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
    entry = {"from": link.source, "to": link.target, "mbps": _mbps(link.bps), "path": [*link.path]}
    if link.multicast or link.reply:
        return entry | _if_set(multicast=link.multicast, returnMbps=_mbps(link.reply))
    return entry


def _placement(placement: Placement) -> Data:
    return {
        "stages": [list(stage) for stage in placement.stages],
        "instances": [_instance(instance) for instance in placement.instances],
        "links": [_link(link) for link in placement.links],
    }


def _step(step: Step) -> Data:
    hosts = {"from": step.before and step.before.host, "to": step.after and step.after.host}
    costs = _if_set(stopsFirst=step.stops_first, losesState=step.loses_state)
    return {"name": step.instance.name, "action": step.action} | _if_set(**hosts) | costs


def decision_entry(decision: Decision) -> Data:
    entry = _named(decision.chain.key)
    if rejection := decision.rejection:
        reason = f"{rejection.reason}; {rejection.remedy}" if rejection.remedy else rejection.reason
        entry |= {"status": "rejected", "cause": rejection.cause, "reason": reason}
        return entry | _if_set(stillRunning=decision.change != "new")
    assert decision.placement and decision.figures
    cost, delay, hops = decision.figures
    edit = changes.edit_in(decision)
    entry |= {"status": "placed", "change": decision.change}
    entry |= _placement(decision.placement)
    entry["removed"] = [_instance(instance) for instance in edit.removed] if edit else []
    entry |= {"cost": round(cost, 6), "delayMs": delay / 10**6, "hops": hops}
    if decision.proof:
        entry |= {"optimal": decision.proof.optimal, "gap": round(decision.proof.gap, 6)}
    return entry | _if_set(
        revenue=decision.chain.spec.revenue,
        steps=edit and [_step(step) for step in edit.steps if step.action != "keep"],
        restarts=list(decision.restarts),
        restoredHosts=list(decision.wakes),
        notes=list(decision.notes),
    )


def migration_entry(move: Migration) -> Data:
    entry = {"instance": move.instance, "from": move.source, "to": move.target}
    return _named(move.chain, "chain") | entry


def _migration(plan: Plan, move: Migration) -> Data:
    return migration_entry(move) | _if_set(losesState=changes.move_loses_state(plan, move))


def plan_document(plan: Plan) -> Data:
    document = _document(
        "Plan",
        phi=round(plan.phi, 6),
        phiAfter=round(plan.phi_after, 6),
        chains=[decision_entry(decision) for decision in plan.decisions],
        migrations=[_migration(plan, move) for move in plan.migrations],
        releasedHosts=list(plan.released_hosts),
    )
    if plan.watts_saved is not None:
        document["wattsSaved"] = round(plan.watts_saved, 1)
    return document | _if_set(
        restoredHosts=list(plan.restored_hosts),
        preempted=[
            {"name": placement.key.name, "namespace": placement.key.namespace, "by": by.name}
            for placement, by in plan.preempted
        ],
        blocked=[
            _named(chain, "chain") | {"instance": instance, "host": host, "reason": reason}
            for chain, instance, host, reason in plan.blocked
        ],
        notes=list(plan.notes),
    )


def deletion_document(keys: list[ChainKey]) -> Data:
    return _document("Deletion", chains=[_named(key) for key in keys])


def _host(host: Host, snapshot: Snapshot, scarce: bool) -> Data:
    return {
        "name": host.name,
        "rack": host.rack,
        "schedulable": host.schedulable,
        "down": host.down,
        "notReady": host.not_ready,
        "released": host.released,
        "scarce": scarce,
        "capacity": dict(host.capacity),
        "used": dict.fromkeys(host.capacity, 0) | dict(snapshot.usage[host.name]),
        "labels": dict(host.labels),
    }


def _rack(rack: RackTotal) -> Data:
    return {
        "name": rack.name,
        "hosts": rack.hosts,
        "capacity": {CPU: rack.cpu.capacity},
        "used": {CPU: rack.cpu.used},
        "uplinkMbps": None if rack.uplink is None else rack.uplink / MBPS,
    }


def _resource(total: ResourceTotal) -> Data:
    return {
        "name": total.name,
        "capacity": total.usage.capacity,
        "used": total.usage.used,
        "stranded": total.stranded,
        "hosts": total.hosts,
        "nearlyFullHosts": total.nearly_full,
    }


def _link_load(link: LinkLoad) -> Data:
    return {
        "from": link.source,
        "to": link.target,
        "mbps": _mbps(link.usage.used),
        "capacityMbps": _mbps(link.usage.capacity),
    }


def _running(placement: Placement, snapshot: Snapshot, health: Health) -> Data:
    state = {"ready": all(map(snapshot.is_up, placement.instances)), "health": health.state}
    return _named(placement.key) | state | _if_set(reason=health.reason) | _placement(placement)


def status_document(snapshot: Snapshot, band: ScarceBand) -> Data:
    check = HealthCheck(snapshot)
    scarce = {host.name for host in snapshot.scarce_hosts(band)}
    return _document(
        "Status",
        phi=round(snapshot.phi(band), 6),
        hosts=[_host(host, snapshot, host.name in scarce) for host in snapshot.substrate.hosts],
        racks=[_rack(rack) for rack in utilization.rack_totals(snapshot)],
        resources=[_resource(total) for total in utilization.resource_totals(snapshot)],
        fullestLinks=[_link_load(link) for link in utilization.fullest_links(check.network)],
        chains=[_running(p, snapshot, check.health(p.key)) for p in snapshot.chains],
    )


def _impact(impact: Impact) -> Data:
    verdict = {"effect": impact.effect, "repairable": impact.repairable}
    reasons = _if_set(reason=impact.reason, obstacle=impact.obstacle)
    return _named(impact.chain) | verdict | reasons


def outage_document(outages: Sequence[Outage]) -> Data:
    entries = [
        {
            "lost": list(outage.lost),
            "hosts": sorted(outage.hosts),
            "chains": [_impact(impact) for impact in outage.impacts],
        }
        for outage in outages
    ]
    return _document("Outages", outages=entries)


def _shortage(rejection: Rejection) -> str:
    return f"{rejection.cause}: {rejection.reason}"


def capacity_document(capacity: Capacity, expansion: Expansion | None) -> Data:
    document = _document("Capacity", fits=capacity.fits)
    if capacity.limited_by:
        document["limitedBy"] = _shortage(capacity.limited_by)
    else:
        document |= {"limitedBy": "--limit: counting stopped here", "atLeast": True}
    if expansion:
        document["hostsToAdd"] = expansion.hosts
        if expansion.limited_by:
            document["stillLimitedBy"] = _shortage(expansion.limited_by)
    return document
