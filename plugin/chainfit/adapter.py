"""What the core asks of a platform, and how implementations are found.

Adapters register a `connect(source, settings)` function in the entry-point group
`chainfit.adapters`; output formats register a class in `chainfit.renderers`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from chainfit.errors import InputError, StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration, Plan
from chainfit.model.platform import Platform
from chainfit.model.settings import Settings
from chainfit.model.snapshot import HostRefusal, Snapshot
from chainfit.model.wording import suggest

Progress = Callable[[str], None]
"""Takes one line about a step that is under way."""


def silent(message: str) -> None:
    """The Progress of callers that show none."""


class HostRefusedError(StalePlanError):
    """The platform refused hosts that the plan chose. Planning again without them may help."""

    def __init__(self, message: str, refusals: Iterable[HostRefusal]) -> None:
        super().__init__(message)
        self.refusals = tuple(refusals)


@dataclass(frozen=True)
class Source:
    """Which cluster to use. Each adapter reads its own fields."""

    adapter: str
    namespace: str | None = None
    inventories: tuple[Path, ...] = ()
    state: Path | None = None
    kubeconfig: Path | None = None
    context: str | None = None
    cloud: str | None = None


class Adapter(Protocol):
    """Methods raise PlatformError, and may run at the same time for different chains."""

    @property
    def namespace(self) -> str:
        """For chains that name none."""

    def observe(self) -> Snapshot:
        """Reads the cluster, with read rights only. It sees every write that has returned."""

    def apply(self, placement: Placement, progress: Progress = silent) -> None:
        """Makes the chain run as placed and waits until it does.

        Instances that are already as placed are left alone, and others go only once their
        successors run. On failure the former version, or nothing, remains; StalePlanError says that
        a host no longer had the room. A shared instance is created or resized as stated, and
        removed when its last chain leaves it.
        """

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        """Removes all that was made for the chain and waits. False if there was nothing."""

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
        """Moves one instance without a gap. On failure it stays on its source."""

    def release_host(self, host: str, cordon: bool) -> None:
        """Marks an emptied host as released, and with `cordon` closes it to new workloads."""

    def restore_host(self, host: str) -> None:
        """Undoes `release_host`. A host without our mark is left as it is."""

    def set_maintenance(self, host: str, closed: bool) -> None:
        """Closes a host to new workloads, or opens one that this closed. It is not `released`."""

    def close(self) -> None: ...


class Transactional(Protocol):
    """What an adapter may add if it can deploy many chains in one step."""

    def apply_all(self, decisions: Sequence[Decision], before: Snapshot) -> None:
        """All of them, or none and StalePlanError if the cluster is no longer as `before`."""


class Manifest(NamedTuple):
    file_name: str
    documents: list[dict[str, Any]]


class Renderer(Protocol):
    """An output format, built from the Settings. It never connects to anything."""

    @property
    def platform(self) -> Platform:
        """The rules to plan by when the source is not this format's own platform."""

    def render(self, plan: Plan) -> list[Manifest]:
        """The placed chains, then the migrations."""


class AgentOptions(NamedTuple):
    """The flags of `chainfit agent`, which is registered in the group `chainfit.agents`."""

    node_name: str
    node_address: str
    listen: tuple[str, int]
    tunnel_port: int
    dns_servers: tuple[str, ...]
    kubeconfig: Path | None
    remove: bool


def _registered(group: str, name: str) -> Any:
    found = entry_points(group=f"chainfit.{group}s")
    if name not in found.names:
        raise InputError(f"no {group} named {name!r} is installed; {suggest(name, found.names)}")
    return found[name].load()


def connect(source: Source, settings: Settings) -> Adapter:
    adapter: Adapter = _registered("adapter", source.adapter)(source, settings)
    return adapter


def renderer(name: str, settings: Settings) -> Renderer:
    found: Renderer = _registered("renderer", name)(settings)
    return found


def run_agent(options: AgentOptions) -> None:
    _registered("agent", "kubernetes")(options)
