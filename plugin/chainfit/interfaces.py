"""What the controller asks of a source of chains, of an election, and of adapters that can help."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, runtime_checkable

from chainfit.adapter import Adapter
from chainfit.model.chain import ChainKey, ServiceChain, Workload
from chainfit.model.health import Health
from chainfit.model.placement import Placement
from chainfit.model.quantity import Resources

State = Literal[
    "pending",
    "planned",
    "deploying",
    "running",
    "degraded",
    "rejected",
    "failed",
    "invalid",
    "conflict",
    "deleting",
]

Check = Callable[[bool], None]
"""Called before every request with whether it writes. It refuses by raising Interrupted."""


class Interrupted(Exception):
    """Stops work where it is, as a crash would. It is no PlatformError, so nothing is undone."""


class Wake(Protocol):
    def __call__(self, urgent: bool = True) -> None:
        """Asks for a cycle. Those that are not urgent are gathered for a while."""


class Declaration(NamedTuple):
    key: ChainKey
    origin: str
    """Stored with the chain. The source's name, a slash, and the entry within the source."""
    chain: ServiceChain | None = None
    """None if it is gone, or if `fault` says why it is unknown. What runs is then kept running."""
    fault: str = ""
    gone: bool = False
    """Its owner has positively removed it."""
    claimed: bool = False
    """The source itself records that the controller has deployed it."""
    since: float = 0
    generation: int = 0


class Reading(NamedTuple):
    declarations: Sequence[Declaration]
    """A chain that is not among them is left alone."""
    problems: Sequence[str] = ()
    again_in: float | None = None
    """Seconds after which the reading will differ even if nothing changes."""


class Report(NamedTuple):
    declaration: Declaration
    state: State
    message: str = ""
    running: Placement | None = None
    serving: bool = False
    """Whether some version of the chain carries traffic, whole and on hosts that are up."""
    blocked: tuple[str, ...] = ()
    """Instances that cannot leave a host that is being drained. `message` says why."""
    health: Health | None = None
    """Of the version that runs. None if none does."""


class ChainSource(Protocol):
    """Methods raise PlatformError. `read` and `publish` never wait for the network."""

    @property
    def name(self) -> str: ...

    def read(self, running: Mapping[ChainKey, Placement]) -> Reading: ...

    def claim(self, declaration: Declaration) -> None:
        """Called before anything is made for the chain."""

    def may_delete(self, declaration: Declaration) -> bool:
        """The last word before a deletion, from no cache. False if the chain is to be left."""

    def release(self, declaration: Declaration) -> None:
        """Called once a chain that is gone has been dealt with."""

    def publish(self, reports: Sequence[Report]) -> None: ...

    def close(self) -> None: ...


class Election(Protocol):
    def campaign(self) -> bool:
        """Takes or renews the lead. After True, no other replica leads for a lease's duration."""

    def resign(self) -> None: ...


@runtime_checkable
class Guardable(Protocol):
    """An adapter that can be stopped in the middle of an operation."""

    def guard(self, check: Check) -> None: ...


class Demand(NamedTuple):
    """An instance that a rejected chain would start if there were room."""

    chain: ServiceChain
    instance: str
    workload: Workload
    resources: Resources


class NodeRequesting(Protocol):
    """An adapter whose platform may have a node autoscaler, for `controller.requestNodes`."""

    def request_nodes(self, source: str, demands: Sequence[Demand]) -> None:
        """Shows these demands, and withdraws all others of this source of chains."""


class EvictionHolding(Protocol):
    """An adapter that can make evictions wait while the controller moves instances away."""

    def hold_evictions(self, placements: Sequence[Placement], hosts: Sequence[str]) -> None:
        """Called in each cycle of the leader, with its chains and the hosts being drained.

        It never waits for the network.
        """


class TrafficCounting(Protocol):
    """An adapter whose steering counts traffic, for `autoscale` without a query."""

    def count_traffic(self) -> Mapping[ChainKey, Mapping[str, float]]:
        """The bytes that have entered each chain so far, by the node that counted them.

        A counter may start again from zero. If some node does not answer, this raises
        PlatformError or leaves the chains that it carries out: a part would pass for a lull.
        """


class Watched(Adapter, Protocol):
    """An adapter whose observations come from a cache, and whose platform can host a controller."""

    def refresh(self) -> None:
        """The next observation has all that anyone has written until now."""

    def resources(self, namespace: str | None) -> ChainSource:
        """Those of one namespace, or of all."""

    def election(self, source: str) -> Election: ...


@runtime_checkable
class Watchable(Protocol):
    def watched(self, wake: Wake, check: Check) -> Watched: ...


def source_of(origin: str) -> str:
    return origin.rpartition("/")[0]
