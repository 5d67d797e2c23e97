"""One chain to be placed on one ledger: all that a policy is given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask
from chainfit.cluster.pools import Pool
from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.eligibility import host_filter
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU
from chainfit.model.settings import Settings
from chainfit.shaping.layers import layerings, stage_names
from chainfit.shaping.orders import Order, best_orders, is_allowed
from chainfit.shaping.shape import Node, Shape, Shaper
from chainfit.shaping.traffic import Composition, serial

MAX_LAYERINGS = 16


@dataclass
class Request:
    chain: ServiceChain
    ledger: Ledger
    settings: Settings
    hosts: Mask
    """Where new instances may start."""
    previous: Placement | None = None
    """The running version, if this is a change or a repair."""
    lost: frozenset[str] = frozenset()
    """Instances of `previous` that cannot stay where they are."""
    keeps_oversized: bool = False
    """Instances of `previous` that could be smaller stay as they are."""
    quick: bool = False
    """A trial, which may miss a placement that is hard to find."""

    def __post_init__(self) -> None:
        self.shaper: Shaper = self.ledger.shaper(self.chain)

    def orders(self) -> list[Order]:
        """Those of least bandwidth, and the one that is written, which may suit the cluster."""
        return list(self._orders)

    @cached_property
    def _orders(self) -> list[Order]:
        spec, limit = self.chain.spec, self.settings.max_orders
        orders = best_orders(spec, limit)
        if (
            limit > 1
            and spec.order == "flexible"
            and spec.functions not in orders
            and is_allowed(spec.functions)
        ):
            orders.append(spec.functions)
        return orders

    def compositions(
        self, orders: Sequence[Order] = (), most_layerings: int = MAX_LAYERINGS
    ) -> list[Composition]:
        """Every order and layering worth trying that the platform can express."""
        spec, layered = self.chain.spec, self.ledger.platform.layers
        found = {
            frozenset(enumerate(map(frozenset, stage_names(way)))): way
            for order in orders or self.orders()
            for way in (layerings(spec, order, most_layerings) if layered else [serial(order)])
        }
        return list(found.values())

    def hosts_for(self, workload: Workload) -> Mask:
        return self.hosts & self.ledger.admitted(host_filter(self.chain.spec, workload))

    def selects(self, workload: Workload, host: str) -> bool:
        """For an instance that is there already, which a taint added since does not disturb."""
        selector = host_filter(self.chain.spec, workload)
        return selector.selects(self.ledger.substrate.host_named[host])

    def pools_for(self, function: Function) -> Iterator[Pool]:
        ledger, namespace = self.ledger, self.chain.key.namespace
        fingerprint = ledger.platform.fingerprint(self.chain, function)
        for (owner, name), pool in ledger.pools.items():
            served = next(iter(pool.members.values())).function
            alike = (served.name, served.image) == (function.name, function.image)
            usable = owner == namespace and name not in self.lost and pool.host in ledger.index
            if alike and usable and pool.fingerprint == fingerprint:
                yield pool

    @cached_property
    def _former(self) -> dict[tuple[str, str, int], Instance]:
        instances = self.previous.instances if self.previous else ()
        return {(i.function, i.role, i.ordinal): i for i in instances}

    def former_instance(self, node: Node) -> Instance | None:
        return self._former.get((node.function, node.role, node.ordinal))

    def _survives(self, old: Instance) -> bool:
        return old.name not in self.lost and old.host in self.ledger.index

    def must_stay(self, old: Instance, unchanged: bool) -> bool:
        if not self._survives(old):
            return False
        spec = self.chain.spec
        function = spec.function(old.function)
        if spec.do_not_move or function.do_not_move:
            return True
        stateful = old.role == "function" and function.stateful and not function.allow_state_loss
        # Where only a migration keeps the state, an edit would still replace the instance.
        platform = self.ledger.platform
        return (
            unchanged
            and stateful
            and not (platform.moves_keep_state and platform.changes == "in-place")
        )

    def can_keep(self, old: Instance, node: Node, shape: Shape) -> bool:
        """Whether the running instance serves as `node` without a restart."""
        previous, platform = self.previous, self.ledger.platform
        assert previous is not None and node.workload is not None
        if old.rented or old.shared or not self._survives(old):
            return False
        was = old.workload(previous.chain.spec)
        return (
            self.selects(node.workload, old.host)
            and platform.fingerprint(previous.chain, was)
            == platform.fingerprint(self.chain, node.workload)
            and _branches_after(old, previous.stages) == _branches_after(node, shape.stages)
            and (
                platform.changes != "surge"
                or _ends(old, previous.stages) == _ends(node, shape.stages)
            )
            and (old.resources == node.resources or self._is_ample(old, was, node))
        )

    def _is_ample(self, old: Instance, was: Workload, node: Node) -> bool:
        """Whether an instance that is now larger than its share is better kept than replaced."""
        previous, platform, now = self.previous, self.ledger.platform, node.workload
        assert previous is not None and now is not None
        same_but_cpu = {**old.resources, CPU: 0} == {**node.resources, CPU: 0}
        if (
            platform.changes == "in-place"
            or previous.platform != platform.name
            or not (same_but_cpu or was.per_instance == now.per_instance)
            or any(old.resources.get(r, 0) < amount for r, amount in node.resources.items())
        ):
            return False
        if self.keeps_oversized:
            return True
        if (now.cpu or 0) < (was.cpu or 0):  # its owner asks for it
            return False
        if isinstance(now, Function) and now.stateful and not now.allow_state_loss:
            return True
        less_traffic = self.chain.spec.bandwidth < previous.chain.spec.bandwidth and was.cpu is None
        return platform.changes == "replace" and not less_traffic


def _ends(sender: Instance | Node, stages: Sequence[Sequence[str]]) -> bool:
    """Whether it has no next hop. A pod is told that when it starts."""
    last = stages[-1]
    return sender.function in last and sender.role == ("merger" if len(last) > 1 else "function")


def _branches_after(sender: Instance | Node, stages: Sequence[Sequence[str]]) -> Sequence[str]:
    """The functions of the parallel layer that it copies traffic into, if it does."""
    for stage, following in pairwise(stages):
        is_last = sender.role == ("merger" if len(stage) > 1 else "function")
        if sender.function in stage and is_last and len(following) > 1:
            return following
    return ()
