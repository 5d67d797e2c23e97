"""Reading the servers of chainfit's stacks from Nova."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

from chainfit.model.openstack import METADATA_PREFIX
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.client.waiting import wait_for
from chainfit_adapters.openstack.model.deployed import Deployed, Server, Stack
from chainfit_adapters.openstack.model.resources import MIB
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.transfer import ApiError

_UNREADABLE = "UNREADABLE"
MOVED = f"{METADATA_PREFIX}moved"
"""The metadata key under which a server has the time and target of its last move."""


def _server(entry: Json) -> Server:
    host = entry.get("OS-EXT-SRV-ATTR:host")
    when, _, target = entry["metadata"].get(MOVED, "").partition(" ")
    moved_at = float(when) if target == host and when.isdecimal() else None
    task = entry.get("OS-EXT-STS:task_state")
    cpu = entry["flavor"]["vcpus"] * 1000
    memory = entry["flavor"]["ram"] * MIB
    specs = entry["flavor"].get("extra_specs") or {}
    image = (entry.get("image") or {}).get("id", "")
    return Server(entry["id"], entry["status"], task, host, cpu, memory, moved_at, specs, image)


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
        self._api = api
        self._timeout = timeout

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
