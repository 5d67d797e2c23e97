"""Where one chain runs: its instances and the traffic between them."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from chainfit.model.chain import ChainKey, ChainSpec, ServiceChain, Workload
from chainfit.model.quantity import CPU, Resources

Role = Literal["function", "balancer", "merger"]
State = Literal["ready", "starting", "waiting", "missing", "drifted"]
"""`starting` holds its resources, `waiting` has none yet, `missing` is gone or altered.

`drifted` runs and may stay where it is, but something else of its chain is gone or altered.
"""


def without_overhead(size: Resources, overhead: Resources) -> Resources:
    """Leaves out the resources that are overhead alone."""
    if not overhead:
        return size
    rest = ((resource, amount - overhead.get(resource, 0)) for resource, amount in size.items())
    return {r: amount for r, amount in rest if amount > 0 or r == CPU}


class Instance(NamedTuple):
    name: str
    function: str
    """A balancer's is the one it feeds, a merger's the first of its layer."""
    role: Role
    host: str
    resources: Resources
    """All it takes from its host. For a shared instance, for all its chains together."""
    ordinal: int = 0
    load: int | None = None
    """Set on a shared instance: the millicores that this chain brings to it."""
    rented: bool = False
    """An offer of the inventory, which takes nothing from the host."""
    # The rest is observed, never stored.
    state: State = "ready"
    hold: str = ""
    """Why the platform would not have it moved now."""
    moved_at: float | None = None
    """When chainfit last moved it, in seconds since the epoch."""
    overhead: Resources = {}  # noqa: RUF012
    """The part of `resources` that the platform adds by itself. Unlike the above, it is stored."""

    @property
    def requested(self) -> Resources:
        """What must be asked of the platform for the instance to take `resources`."""
        return without_overhead(self.resources, self.overhead)

    @property
    def shared(self) -> bool:
        return self.load is not None

    def workload(self, spec: ChainSpec) -> Workload:
        if self.role == "function":
            return spec.function(self.function)
        helper = spec.balancer if self.role == "balancer" else spec.merger
        assert helper is not None
        return helper


class Link(NamedTuple):
    source: str
    """An instance, or `ingress`."""
    target: str
    """An instance, or `egress` (`egress-0` and so on if there are several)."""
    bps: int
    path: tuple[str, ...]
    """Hosts and switches, both ends included. One name where the ends are on one host."""
    multicast: bool = False
    """The multicast links of one source pay once for each hop they have in common."""
    reply: int = 0
    """Bits a second that come back along the same path."""


@dataclass(frozen=True, slots=True)
class Placement:
    chain: ServiceChain
    stages: tuple[tuple[str, ...], ...]
    instances: tuple[Instance, ...]
    """In chain order."""
    links: tuple[Link, ...]
    """In chain order: all links into an instance come before any out of it."""
    platform: str
    """The name of the Platform whose rules shaped it."""
    origin: str = ""
    """Where a controller read the chain, as `source/entry`. Empty if none manages it."""
    serving: bool = False
    """Observed on one that is not ready: former copies of its instances still carry its traffic."""
    recreated: frozenset[str] = field(default=frozenset(), compare=False)
    """Instances whose running copy must stop before this one starts. Planned, never stored."""

    @property
    def key(self) -> ChainKey:
        return self.chain.key

    @property
    def ready(self) -> bool:
        return all(instance.state == "ready" for instance in self.instances)

    def instance(self, name: str) -> Instance:
        return next(instance for instance in self.instances if instance.name == name)

    def instances_of(self, function: str) -> list[Instance]:
        return [i for i in self.instances if i.function == function and i.role == "function"]

    def with_instance(self, changed: Instance) -> "Placement":
        """With `changed` in place of its namesake. Paths stay as they are."""
        instances = tuple(changed if i.name == changed.name else i for i in self.instances)
        return replace(self, instances=instances)
