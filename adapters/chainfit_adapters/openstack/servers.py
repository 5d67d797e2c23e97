"""Nova's servers: reading them, starting them and moving them."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.openstack import METADATA_PREFIX
from chainfit.model.plan import Migration
from chainfit_adapters.openstack.api import Api, Json
from chainfit_adapters.openstack.deployed import Deployed, Server, Stack
from chainfit_adapters.openstack.flavors import MIB
from chainfit_adapters.openstack.stored import Owner
from chainfit_adapters.openstack.waiting import wait_for
from chainfit_adapters.transfer import ApiError

_UNREADABLE = "UNREADABLE"
_MOVED = f"{METADATA_PREFIX}moved"
_WAKE = {"SHUTOFF": "os-start", "PAUSED": "unpause", "SUSPENDED": "resume"}
_ENDED = {"completed", "done", "failed", "error", "cancelled", "confirmed", "reverted"}
_REFUSES_AT_ONCE = "2.30"  # later microversions accept any target and fail without a reason


def _server(entry: Json) -> Server:
    host, moved_at = entry.get("OS-EXT-SRV-ATTR:host"), None
    when, _, target = entry["metadata"].get(_MOVED, "").partition(" ")
    if target == host and when.isdecimal():
        moved_at = float(when)
    flavor, task = entry["flavor"], entry.get("OS-EXT-STS:task_state")
    cpu, memory = flavor["vcpus"] * 1000, flavor["ram"] * MIB
    return Server(entry["id"], entry["status"], task, host, cpu, memory, moved_at)


def _with_doubts(running: Deployed, silent_hosts: set[str]) -> Deployed:
    doubts = {
        name: "its server is altered or in error, but may still run on its silent host"
        for name in running.altered()
        if running.host(name) in silent_hosts
    }
    for name, server in running.servers.items():
        if server.status == _UNREADABLE:
            doubts[name] = "Nova fails to show its server"
    return replace(running, doubts=doubts)


class Servers:
    def __init__(self, api: Api, timeout: float) -> None:
        self._api, self._timeout = api, timeout

    def listed(self) -> dict[str, Server]:
        entries = self._api.items("compute", "/servers/detail", "servers")
        return {entry["id"]: _server(entry) for entry in entries}

    def one(self, server_id: str) -> Server | None:
        found = self._api.find("compute", f"/servers/{server_id}")
        return _server(found["server"]) if found else None

    def _one_or_unreadable(self, server_id: str) -> Server | None:
        try:
            return self.one(server_id)
        except ApiError as error:
            if error.status != 500:
                raise
            return Server(server_id, _UNREADABLE, None, None, 0, 0)

    def observed(self, stacks: Sequence[Stack]) -> dict[Owner, Deployed]:
        """As `of_stacks`, but a server that Nova fails to show is in doubt rather than an error."""
        listed = self.listed() if any(stack.record for stack in stacks) else {}
        return self._read(stacks, listed, self._one_or_unreadable)

    def of_stacks(self, stacks: Iterable[Stack]) -> dict[Owner, Deployed]:
        """The first stack of each owner, with its servers."""
        return self._read(stacks, {}, self.one)

    def _read(
        self,
        stacks: Iterable[Stack],
        listed: Mapping[str, Server],
        fetch: Callable[[str], Server | None],
    ) -> dict[Owner, Deployed]:
        """A list silently skips a cell that is down, so only a 404 shows that a server is gone."""
        first = {s.record.owner: (s, s.record) for s in reversed(list(stacks)) if s.record}
        ids = {
            (owner, name): stack.physical_id(stored.resource)
            for owner, (stack, record) in first.items()
            for name, stored in record.servers.items()
        }
        found: dict[str, Server | None] = dict(listed)
        unlisted = [server_id for server_id in ids.values() if server_id and server_id not in found]
        found.update(zip(unlisted, self._api.each(fetch, unlisted), strict=True))
        deployed = {
            owner: Deployed(
                stack, record, {n: s for n in record.servers if (s := found.get(ids[owner, n]))}
            )
            for owner, (stack, record) in sorted(first.items())
        }
        silent = self._silent_hosts() if any(d.altered() for d in deployed.values()) else set()
        return {owner: _with_doubts(running, silent) for owner, running in deployed.items()}

    def _silent_hosts(self) -> set[str]:
        services = self._api.items("compute", "/os-services", "services", binary="nova-compute")
        return {service["host"] for service in services if service["state"] != "up"}

    def idle(self, server_id: str, name: str) -> Server | None:
        """The server once Nova is doing nothing to it, or None if it is gone."""

        def check() -> tuple[Server | None] | None:
            server = self.one(server_id)
            busy = server and (server.task or server.status in ("BUILD", "MIGRATING"))
            return None if busy else (server,)

        return wait_for(check, f"Nova's work on {name}", self._timeout)[0]

    def ensure_active(self, name: str, server: Server, progress: Progress) -> None:
        if server.status in ("ACTIVE", "MIGRATING"):
            return
        found = self.idle(server.id, name)
        if found and found.status in _WAKE:
            progress(f"starting {name}, which is {found.status}")
            action = {_WAKE[found.status]: None}
            self._api.send("compute", "POST", f"/servers/{server.id}/action", action)
            found = self.idle(server.id, name)
        if not found or found.status != "ACTIVE":
            raise PlatformError(f"the server {name} is {found.status if found else 'gone'}")

    def migrate(self, server_id: str, migration: Migration, progress: Progress) -> None:
        name, source, target = migration.instance, migration.source, migration.target
        server = self.idle(server_id, name)  # an interrupted run may have left it on its way
        if server and server.host == target:
            return
        if not server or server.host != source or server.status != "ACTIVE":
            raise StalePlanError(f"{name} is no longer running on {source}")
        earlier = {record["id"] for record in self._migrations(server_id)}
        progress(f"migrating {name} from {source} to {target}")
        self._request_migration(server, migration, earlier)

        def ended() -> str | None:
            new = [r for r in self._migrations(server_id) if r["id"] not in earlier]
            return str(new[0]["status"]) if new and new[0]["status"] in _ENDED else None

        try:
            outcome = wait_for(ended, f"the migration of {name}", self._timeout)
        except PlatformError:
            self._abort(server_id)
            raise
        # A migration that fails on the way leaves an ACTIVE server without a fault.
        server = self.idle(server_id, name)
        if not server or (server.host, server.status) != (target, "ACTIVE"):
            now = f"is {server.status} on {server.host}" if server else "is gone"
            raise PlatformError(f"the migration of {name} to {target} ended as {outcome}; it {now}")

    def _request_migration(self, server: Server, migration: Migration, earlier: set[int]) -> None:
        path = f"/servers/{server.id}"
        # Written first, so that it is there even if we do not live to see the end.
        moved = {"metadata": {_MOVED: f"{int(time.time())} {migration.target}"}}
        self._api.send("compute", "POST", f"{path}/metadata", moved)
        action = {"os-migrateLive": {"host": migration.target, "block_migration": "auto"}}
        try:
            self._api.send("compute", "POST", f"{path}/action", action, _REFUSES_AT_ONCE)
        except ApiError as error:
            if error.status in (400, 409):
                raise StalePlanError(
                    f"{migration.instance} cannot move to {migration.target}: {error}"
                ) from None
            began = any(record["id"] not in earlier for record in self._migrations(server.id))
            if not (error.passing and began):
                raise

    def _migrations(self, server_id: str) -> list[Json]:
        """The newest, newest first."""
        found = self._api.get("compute", "/os-migrations", instance_uuid=server_id, limit=10)
        return list(found["migrations"])

    def _abort(self, server_id: str) -> None:
        with suppress(ApiError):  # not every hypervisor can, and it may just have ended
            path = f"/servers/{server_id}/migrations"
            for running in self._api.get("compute", path)["migrations"]:
                self._api.send("compute", "DELETE", f"{path}/{running['id']}")
