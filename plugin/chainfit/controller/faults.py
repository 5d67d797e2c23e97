"""What is wrong with a running chain that a repair might put right."""

from typing import NamedTuple

from chainfit.model.health import Health
from chainfit.model.placement import Placement
from chainfit.model.snapshot import Snapshot
from chainfit.model.wording import some_of


class Loss(NamedTuple):
    """An instance that will not recover by waiting."""

    instance: str
    host: str


def down_hosts(placement: Placement, observed: Snapshot) -> frozenset[str]:
    """Those of the chain's hosts that are down or have left the cluster."""
    hosts = observed.substrate.host_named
    used = {instance.host for instance in placement.instances}
    return frozenset(name for name in used if name not in hosts or hosts[name].down)


def losses_of(running: Placement, observed: Snapshot) -> set[Loss]:
    down = down_hosts(running, observed)
    hosts = observed.substrate.host_named
    return {
        Loss(i.name, i.host)
        for i in running.instances
        if i.host in down
        or i.state == "missing"
        or (i.state == "waiting" and not hosts[i.host].schedulable)
    }


def fault_of(running: Placement, observed: Snapshot, health: Health) -> str:
    """Empty if there is nothing to repair."""
    if down := down_hosts(running, observed):
        return f"hosts are down or gone: {some_of(sorted(down))}"
    for instance in running.instances:
        if instance.state == "drifted" and instance.hold:
            return instance.hold
        if instance.state != "ready":
            held = f" ({instance.hold})" if instance.hold else ""
            return f"{instance.name} is {instance.state}{held}"
    # A host that is not ready may come back, so its instances are left until it counts as down.
    hosts = observed.substrate.host_named
    if any(hosts[instance.host].not_ready for instance in running.instances):
        return ""
    return health.reason
