"""Notices when capacity appears, so that rejected chains are not planned again in vain."""

from dataclasses import replace

from chainfit.model.snapshot import Snapshot


class CapacityVersion:
    def __init__(self) -> None:
        self.version = 0
        """Changes whenever a chain that did not fit might."""
        self._last: Snapshot | None = None

    def grew(self) -> None:
        self.version += 1

    def follow(self, snapshot: Snapshot, wanted: bool) -> None:
        """Comparing snapshots is not free, so it is done only while room is `wanted`."""
        if wanted and self._last is not snapshot and self._last and _grew(self._last, snapshot):
            self.grew()
        self._last = snapshot


def _grew(before: Snapshot, after: Snapshot) -> bool:
    if set(before.refusals) - set(after.refusals) or before.quotas != after.quotas:
        return True
    if before.platform != after.platform:
        return True
    if replace(before.substrate, hosts=()) != replace(after.substrate, hosts=()):
        return True
    for key, placement in before.running.items():
        if key not in after.running or after.running[key].links != placement.links:
            return True
    for host in after.substrate.hosts:
        former = before.substrate.host_named.get(host.name)
        if former is None:
            return True
        if former != host and replace(former, used=host.used, occupied=host.occupied) != host:
            return True
        used = after.usage[host.name]
        if any(used.get(resource, 0) < n for resource, n in before.usage[host.name].items()):
            return True
    return False
