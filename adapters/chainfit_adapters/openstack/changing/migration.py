"""Moving one server by live migration, with its steering."""

import time
from contextlib import suppress

from chainfit.adapter import HostRefusedError, Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.plan import Migration
from chainfit.model.snapshot import HostRefusal
from chainfit_adapters.openstack.changing.stacks import StackWriter
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.client.waiting import wait_for
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.observing.servers import MOVED, Servers
from chainfit_adapters.transfer import ApiError

_ENDED = {"completed", "done", "failed", "error", "cancelled", "confirmed", "reverted"}
_REFUSES_AT_ONCE = "2.30"  # Later microversions accept any target, and fail without a reason.
_ABORTS_QUEUED = "2.65"


class Migrator:
    def __init__(self, api: Api, servers: Servers, writer: StackWriter, timeout: float) -> None:
        self._api = api
        self._servers = servers
        self._writer = writer
        self._timeout = timeout

    def migrate(self, migration: Migration, progress: Progress) -> None:
        name = migration.instance
        owner = Owner.moved_by(migration)
        running = self._writer.read([owner]).get(owner)
        if not running or name not in running.servers:
            raise StalePlanError(f"{name} has no server any more")
        if running.stack.busy:
            raise StalePlanError(f"the stack {running.stack.name} is {running.stack.status}")
        # An interrupted run may have left it on its way.
        server = self._servers.idle(running.servers[name].id, name)
        if not (server and server.host == migration.target):
            if not server or (server.host, server.status) != (migration.source, "ACTIVE"):
                raise StalePlanError(f"{name} is no longer running on {migration.source}")
            try:
                self._writer.prepare_move(running, name, migration.target, progress)
                self._move(server.id, migration, progress)
            except PlatformError:
                with suppress(PlatformError):  # The next change of the stack does it again.
                    self._writer.follow_servers(owner, progress)
                raise
        try:
            self._writer.follow_servers(owner, progress)
        except PlatformError as error:
            raise PlatformError(
                f"{name} has moved to {migration.target}, but its traffic has not; "
                f"apply its chain again: {error}"
            ) from None

    def _move(self, server_id: str, migration: Migration, progress: Progress) -> None:
        name = migration.instance
        earlier = {record["id"] for record in self._records(server_id)}
        progress(f"migrating {name} from {migration.source} to {migration.target}")
        self._request(server_id, migration, earlier)

        def ended() -> str | None:
            new = [record for record in self._records(server_id) if record["id"] not in earlier]
            return str(new[0]["status"]) if new and new[0]["status"] in _ENDED else None

        try:
            outcome = wait_for(ended, f"the migration of {name}", self._timeout)
        except PlatformError:
            self._abort(server_id)
            raise
        # A migration that fails on the way leaves an ACTIVE server without a fault.
        server = self._servers.idle(server_id, name)
        if not server or (server.host, server.status) != (migration.target, "ACTIVE"):
            now = f"is {server.status} on {server.host}" if server else "is gone"
            raise PlatformError(
                f"the migration of {name} to {migration.target} ended as {outcome}; it {now}"
            )

    def _request(self, server_id: str, migration: Migration, earlier: set[int]) -> None:
        path = f"/servers/{server_id}"
        # It is written first, so that it is there even if chainfit is killed during the move.
        moved = {"metadata": {MOVED: f"{int(time.time())} {migration.target}"}}
        self._api.send("compute", "POST", f"{path}/metadata", moved)
        action = {"os-migrateLive": {"host": migration.target, "block_migration": "auto"}}
        try:
            self._api.send("compute", "POST", f"{path}/action", action, _REFUSES_AT_ONCE)
        except ApiError as error:
            message = f"{migration.instance} cannot move to {migration.target}: {error}"
            if error.status == 400:
                raise HostRefusedError(message, _refusals(migration, str(error))) from None
            if error.status == 409:
                raise StalePlanError(message) from None
            began = any(record["id"] not in earlier for record in self._records(server_id))
            if not (error.passing and began):
                raise

    def _records(self, server_id: str) -> list[Json]:
        """The server's last few migrations, newest first."""
        found = self._api.get("compute", "/os-migrations", instance_uuid=server_id, limit=10)
        return list(found["migrations"])

    def _abort(self, server_id: str) -> None:
        path = f"/servers/{server_id}/migrations"
        with suppress(ApiError):  # Not every hypervisor can abort, and it may just have ended.
            for record in self._api.get("compute", path)["migrations"]:
                try:
                    self._api.send(
                        "compute", "DELETE", f"{path}/{record['id']}", None, _ABORTS_QUEUED
                    )
                except ApiError as error:
                    if error.status != 406:
                        raise
                    self._api.send("compute", "DELETE", f"{path}/{record['id']}")


def _refusals(migration: Migration, message: str) -> list[HostRefusal]:
    return [
        HostRefusal(p.key, p.instance(migration.instance).function, migration.target, message)
        for p in migration.placements
    ]
