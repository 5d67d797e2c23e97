"""What a platform can express. The planner keeps within it."""

from dataclasses import dataclass
from typing import Literal

from chainfit.model.chain import ServiceChain, Workload
from chainfit.model.quantity import Resources


@dataclass(frozen=True)
class Platform:
    """The defaults are the mock's, which can do everything. Adapters subclass it."""

    name: str = "mock"
    cpu_step: int = 1
    lanes: bool = True
    """Balancers and instance-to-instance lanes. Without, every instance feeds all the next."""
    layers: bool = True
    """Parallel layers."""
    rentals: bool = True
    """Offers of the inventory, and multicast."""
    changes: Literal["in-place", "surge", "replace"] = "in-place"
    """How a running instance takes a new size or image.

    `surge`: a new copy starts before the old one stops, so both must fit. `replace`: likewise, but
    dear enough that an oversized instance is kept and a shared one is never resized.
    """
    moves_keep_state: bool = True
    safe_failover: bool = True
    """Whether an instance on a failed host may be started elsewhere without asking."""

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources | None:
        """What an instance that asks for this really takes, or None if nothing is that large."""
        return asked

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        """Equal for two workloads if an instance of one can serve as the other, size aside."""
        return workload.image

    def objection(self, chain: ServiceChain) -> str | None:
        """Why the chain cannot run here whatever is free."""
        return None

    def remarks(self, chain: ServiceChain) -> list[str]:
        """What the user should know about how this chain will run here."""
        return []
