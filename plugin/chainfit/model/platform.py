"""What a platform can express. The planner keeps within it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Protocol

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import Placement, Role
from chainfit.model.quantity import NOTHING, PODS, Resources
from chainfit.model.substrate import Host

_RELEASED_NAMES = {"objection": "validation_error", "remarks": "notes"}
"""Adapters written for release 0.1.0 override and call these methods by their former names."""


class HostRule(Hashable, Protocol):
    """A filter on hosts. Equal rules must answer alike, since answers are cached by rule."""

    def refusal(self, host: Host) -> str | None:
        """Why the host is ruled out, as in "its volume is in zone-a", or None if it is not."""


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
    """Whether `Adapter.migrate` takes an instance's memory along, as a live migration does."""
    safe_failover: bool = True
    """Whether an instance on a failed host may be started elsewhere without asking."""

    def __init_subclass__(cls) -> None:
        for former, current in _RELEASED_NAMES.items():
            if method := vars(cls).get(current) or vars(cls).get(former):
                setattr(cls, former, method)
                setattr(cls, current, method)

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources | None:
        """What an instance that asks for this really takes, or None if nothing is that large."""
        return asked

    def overhead(self, chain: ServiceChain, workload: Workload) -> Resources:
        """The part of `size` that the platform adds by itself, such as a sandbox's memory."""
        return NOTHING

    def exclusive(self, chain: ServiceChain, function: Function, moving: bool) -> frozenset[str]:
        """What an old and a new copy cannot both have, as in "the static address 192.0.2.1".

        `moving` is whether the two are on different hosts. Without it, the same words in two
        chains must mean the same thing, which then only one of them gets.
        """
        return frozenset()

    def max_instances(self, chain: ServiceChain, function: Function) -> int | None:
        """A limit of the platform's on splitting, as when a pod has a fixed address."""
        return None

    def size_limit(self, chain: ServiceChain, workload: Workload) -> str | None:
        """A clause for rejections that says what limits `size` or `max_instances`."""
        return None

    def numa_demand(self, size: Resources) -> tuple[Resources, ...]:
        """What an instance takes from a NUMA cell, on a host that declares cells.

        It is empty for one that may use any cell, and has several entries for one that needs
        several cells.
        """
        return (size,)

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        """Equal for two workloads if an instance of one can serve as the other, size aside."""
        return workload.image

    def wiring(
        self, chain: ServiceChain, stages: Sequence[Sequence[str]], function: str, role: Role
    ) -> object:
        """What an instance is told of its next hops when it starts. It restarts if that changes.

        By default that is the branches of a parallel layer that it copies traffic into, and where
        instances surge also whether it has a next hop at all.
        """
        for stage, following in pairwise([*stages, ()]):
            if function in stage and role == ("merger" if len(stage) > 1 else "function"):
                branches = tuple(following) if len(following) > 1 else ()
                return branches, self.changes == "surge" and not following
        return (), False

    def keeps_state(self, chain: ServiceChain, function: Function) -> bool:
        """Whether a leaving instance keeps its flows until they end, or hands them over.

        It can then be moved, replaced or stopped without losing state that matters.
        """
        return False

    def host_rules(self, chain: ServiceChain, workload: Workload) -> tuple[HostRule, ...]:
        """The platform's own filters on where an instance may start, such as a volume's zone."""
        return ()

    def quota_usage(
        self, chain: ServiceChain, workload: Workload, resources: Resources
    ) -> Resources:
        """What one instance of this size counts against the quotas of its namespace."""
        return {**resources, PODS: 1}

    def validation_error(self, chain: ServiceChain) -> str | None:
        """Why the chain cannot run here whatever is free."""
        return None

    def notes(self, chain: ServiceChain) -> list[str]:
        """What the user should know about how this chain will run here."""
        return []

    def change_notes(self, before: Placement, after: Placement, migrating: bool) -> list[str]:
        """What the user should know about how this change or migration will be carried out."""
        return []

    objection = validation_error
    remarks = notes
