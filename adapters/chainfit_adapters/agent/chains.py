"""A transparent chain as the agents see it: its configuration and its pods, on all nodes."""

from typing import Literal, NamedTuple

from chainfit.model.chain import ChainKey
from chainfit_adapters.kubernetes.steering.transparent import ChainConfig, Mode


class Client(NamedTuple):
    uid: str
    node: str
    """The address of its node."""
    address: str
    """Empty until the kubelet has reported it."""


class Instance(NamedTuple):
    """One pod of an instance. During a move, two have the same name."""

    uid: str
    node: str
    address: str
    name: str
    function: str
    mode: Mode
    weight: int = 1
    state: Literal["unready", "ready", "leaving"] = "ready"
    deleted_at: float | None = None


Member = Client | Instance


class Chain(NamedTuple):
    key: ChainKey
    """With the name as the chain's label has it."""
    vni: int
    config: ChainConfig | None
    """None before the chain lets traffic in, and after it has been deleted."""
    clients: tuple[Client, ...]
    instances: tuple[Instance, ...]

    @property
    def members(self) -> tuple[Member, ...]:
        return (*self.clients, *self.instances)

    @property
    def nodes(self) -> list[str]:
        return sorted({member.node for member in self.members})

    def working(self, function: str) -> list[Instance]:
        """Those that keep the flows they have."""
        return [i for i in self.instances if i.function == function and i.state != "unready"]

    def accepting(self, function: str) -> list[Instance]:
        """Those that get new flows. A leaving instance is better than none."""
        working = self.working(function)
        return [instance for instance in working if instance.state == "ready"] or working
