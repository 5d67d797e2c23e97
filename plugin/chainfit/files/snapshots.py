"""A cluster written as an Inventory that reads back whole."""

from collections.abc import Callable
from typing import Any

from chainfit.model.document import API_VERSION, write_resources
from chainfit.model.quantity import CPU, PODS, format_amount, format_bandwidth, format_duration
from chainfit.model.record import write_record
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host, Rack, Wire


def _stated(**fields: Any) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value not in (None, "", [], {})}


def _unless_none(write: Callable[[int], str], value: int | None) -> str | None:
    return None if value is None else write(value)


def _write_host(host: Host) -> dict[str, Any]:
    used = {name: amount for name, amount in host.used.items() if amount and host.limit(name)}
    return _stated(
        name=host.name,
        rack=host.rack,
        capacity=write_resources({CPU: 0, **host.capacity}),
        used=write_resources({n: a for n, a in used.items() if n != PODS or n in host.capacity}),
        largest=write_resources(host.largest),
        numaCells=[write_resources(cell) for cell in host.numa_cells],
        devicePools={device: list(pools) for device, pools in host.device_pools.items()},
        bandwidth=_unless_none(format_bandwidth, host.bandwidth),
        labels=dict(host.labels),
        taints=[_stated(**taint._asdict()) for taint in host.taints],
        power=host.power and host.power._asdict(),
        schedulable=None if host.schedulable else False,
        down=host.down or None,
        notReady=host.not_ready or None,
        occupied=None if host.occupied == bool(used) else host.occupied,
        reschedulable=host.reschedulable or None,
        released=host.released or None,
        draining=host.draining or None,
    )


def _delay_and_price(part: Rack | Wire) -> dict[str, Any]:
    return _stated(
        delay=_unless_none(format_duration, part.delay or None), price=part.price or None
    )


def _write_wire(wire: Wire) -> dict[str, Any]:
    reverse = None if wire.reverse == wire.forward else wire.reverse
    return _stated(
        between=[wire.a, wire.b],
        bandwidth=_unless_none(format_bandwidth, wire.forward),
        reverseBandwidth=_unless_none(format_bandwidth, reverse),
        duplex="half" if wire.half_duplex else None,
        **_delay_and_price(wire),
    )


def write_inventory(snapshot: Snapshot) -> dict[str, Any]:
    substrate = snapshot.substrate
    platform = snapshot.platform
    step = max(substrate.cpu_step, platform.cpu_step)
    ends = {end for wire in substrate.wires for end in (wire.a, wire.b)}
    spec = _stated(
        platform=platform.name if platform.name in ("kubernetes", "openstack") else None,
        cpuStep=format_amount(CPU, step) if step > 1 else None,
        multicast=substrate.multicast or None,
        racks=[
            _stated(name=r.name, uplink=_unless_none(format_bandwidth, r.uplink))
            | _delay_and_price(r)
            for r in substrate.rack_named.values()
        ],
        hosts=[_write_host(host) for host in substrate.hosts],
        switches=sorted(ends - substrate.host_named.keys()),
        links=[_write_wire(wire) for wire in substrate.wires],
        offers=[
            _stated(host=o.host, image=o.image, price=o.price)
            | _stated(bandwidth=_unless_none(format_bandwidth, o.bandwidth))
            for o in substrate.offers
        ],
        running=[write_record(placement) for placement in snapshot.chains],
    )
    return {"apiVersion": API_VERSION, "kind": "Inventory", "spec": spec}
