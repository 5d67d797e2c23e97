"""A stack and its servers as they were read, and what they mean for an instance."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

from chainfit.model.placement import State
from chainfit.model.quantity import CPU, MEMORY
from chainfit_adapters.openstack.model.stored import TAG, StackRecord

_GONE = {"DELETED", "SOFT_DELETED", "SHELVED_OFFLOADED"}
_LOST = {*_GONE, "ERROR", "SHELVED"}


class Resource(NamedTuple):
    physical_id: str
    status: str


@dataclass(frozen=True)
class Stack:
    id: str
    name: str
    status: str
    tags: tuple[str, ...] = ()
    record: StackRecord | None = None
    fault: str = ""
    """Why its record cannot be read."""
    definitions: Mapping[str, Any] = field(default_factory=dict)
    resources: Mapping[str, Resource] = field(default_factory=dict)
    network: str | None = None
    """The value of the template's parameter."""

    @property
    def path(self) -> str:
        return f"/stacks/{self.name}/{self.id}"

    @property
    def busy(self) -> bool:
        return self.status.endswith("IN_PROGRESS")

    @property
    def whole(self) -> bool:
        """Whether Heat has made all that the template lists. A check changes nothing."""
        return self.status.endswith("COMPLETE") or self.status.startswith(("CHECK", "SNAPSHOT"))

    @property
    def emptied(self) -> bool:
        """Whether it is chainfit's, but a deletion or a rollback has blanked its template."""
        return TAG in self.tags and not (self.record or self.fault or self.definitions)

    def physical_id(self, resource: str) -> str:
        return self.resources[resource].physical_id if resource in self.resources else ""


class Server(NamedTuple):
    id: str
    status: str
    task: str | None
    host: str | None
    cpu: int
    memory: int
    moved_at: float | None = None
    extra_specs: Mapping[str, str] = MappingProxyType({})
    image: str = ""
    """The id of its image. Empty if it boots from a volume."""

    @property
    def migrating(self) -> bool:
        return self.status == "MIGRATING" or self.task == "migrating"

    @property
    def hold(self) -> str:
        """Why it cannot be moved now, if it cannot."""
        if self.task:
            return f"its server is {self.task}"
        return "" if self.status == "ACTIVE" else f"its server is {self.status}"


@dataclass(frozen=True)
class Deployed:
    stack: Stack
    record: StackRecord
    servers: Mapping[str, Server]
    """Those that Nova has, by instance name."""
    doubts: Mapping[str, str] = field(default_factory=dict)
    """Why Nova cannot tell whether an instance still runs. Such a one is never `missing`."""

    def host(self, name: str) -> str:
        server = self.servers.get(name)
        return (server and server.host) or self.record.servers[name].pin

    def runs(self, name: str) -> bool:
        return name in self.record.servers and self.state(name) != "missing"

    def state(self, name: str) -> State:
        if name in self.doubts:
            return "starting"
        server, takes = self.servers.get(name), self.record.servers[name].takes
        if server is None or server.status in _LOST or server.task == "deleting":
            return "waiting" if self.stack.busy and not self._made(name) else "missing"
        if (server.cpu, server.memory) != (takes.get(CPU), takes.get(MEMORY)):
            return "missing"
        return "ready" if server.status in ("ACTIVE", "MIGRATING") else "starting"

    def altered(self) -> list[str]:
        """The instances that count as missing though their guests may still be on a host."""
        return [
            name
            for name, server in self.servers.items()
            if server.host and server.status not in _GONE and self.state(name) == "missing"
        ]

    def _made(self, name: str) -> bool:
        resource = self.stack.resources.get(self.record.servers[name].resource)
        return bool(resource and resource.physical_id and resource.status.endswith("COMPLETE"))
