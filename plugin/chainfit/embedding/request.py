"""One chain to be placed on one ledger: all that a policy is given."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask
from chainfit.cluster.pools import Pool
from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import Resources
from chainfit.model.settings import Settings
from chainfit.rules.eligibility import eligible_hosts, preferred_hosts
from chainfit.rules.spread import Replicas, Spread
from chainfit.shaping.layers import layerings, stage_names
from chainfit.shaping.orders import Order, best_orders, is_allowed
from chainfit.shaping.shape import Node
from chainfit.shaping.traffic import Composition, serial

MAX_LAYERINGS = 16


@dataclass
class Request:
    """To a search, everything here is a hard rule. The planner relaxes it by asking again."""

    chain: ServiceChain
    """The planner may have narrowed its instance counts, to those that it prefers."""
    ledger: Ledger
    settings: Settings
    hosts: Mask
    """Where new instances may start."""
    previous: Placement | None = None
    """The running version, if there is one."""
    displaced: frozenset[str] = frozenset()
    """Instances of `previous` that cannot stay where they are."""
    only_displaced: bool = False
    """All other instances of `previous` stay exactly as they are."""
    keeps_oversized: bool = False
    """Instances of `previous` that could be smaller stay as they are."""
    recreates: bool = False
    """Instances may stop before their successors start, if their `updateStrategy` allows it."""
    replicas: Mapping[str, Replicas] = field(default_factory=dict)
    spare: Mapping[str, int] = field(default_factory=dict)
    """This and `replicas` are those of `Spread`."""
    despite_soft_taints: Collection[str] = ()
    """Functions that may use hosts tainted PreferNoSchedule. With any, so may their balancers."""
    quick: bool = False
    """A search with a small budget, which may miss a placement that is hard to find."""

    def __post_init__(self) -> None:
        self.shaper = self.ledger.shaper(self.chain, self.spare, self._running_ordinals())
        self.spread = Spread(self.chain.spec, self.replicas, self.spare)

    def _running_ordinals(self) -> dict[str, list[int]]:
        """Displaced instances come last, so that a function with fewer instances drops those."""
        ordinals: dict[str, list[int]] = {}
        instances = self.previous.instances if self.previous else ()
        for instance in sorted(instances, key=lambda i: i.name in self.displaced):
            if instance.role == "function":
                ordinals.setdefault(instance.function, []).append(instance.ordinal)
        return ordinals

    def staying(self, function: Function) -> list[Instance]:
        """Its running instances that are not displaced, on the hosts that the ledger has."""
        running = self.previous.instances_of(function.name) if self.previous else ()
        return [i for i in running if i.name not in self.displaced and i.host in self.ledger.index]

    @property
    def in_place(self) -> bool:
        """Whether the new version may use the room that the running one has."""
        return self.ledger.platform.changes == "in-place" and not self.only_displaced

    def orders(self) -> list[Order]:
        """Those of least bandwidth, and the one that is written, which may suit the cluster."""
        return list(self._orders)

    @cached_property
    def _orders(self) -> list[Order]:
        spec = self.chain.spec
        limit = self.settings.max_orders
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
        spec = self.chain.spec
        layered = self.ledger.platform.layers
        found = {
            frozenset(enumerate(map(frozenset, stage_names(way)))): way
            for order in orders or self.orders()
            for way in (layerings(spec, order, most_layerings) if layered else [serial(order)])
        }
        return list(found.values())

    def hosts_for(self, workload: Workload) -> Mask:
        """Where it may start, room aside. This is `hosts` itself if nothing narrows that."""
        hosts = eligible_hosts(self.ledger, self.chain, workload, self.hosts)
        if self.despite_soft_taints and (
            not isinstance(workload, Function) or workload.name in self.despite_soft_taints
        ):
            return hosts
        return preferred_hosts(self.ledger, self.chain, workload, hosts)

    def pools_for(self, function: Function) -> Iterator[Pool]:
        """The shared instances that run this function in the chain's namespace."""
        ledger = self.ledger
        namespace = self.chain.key.namespace
        fingerprint = ledger.platform.fingerprint(self.chain, function)
        for (owner, name), pool in ledger.pools.items():
            served = next(iter(pool.members.values())).function
            alike = (served.name, served.image) == (function.name, function.image)
            usable = owner == namespace and name not in self.displaced and pool.host in ledger.index
            if alike and usable and pool.fingerprint == fingerprint:
                yield pool

    @cached_property
    def _former(self) -> dict[tuple[str, str, int], Instance]:
        instances = self.previous.instances if self.previous else ()
        return {(i.function, i.role, i.ordinal): i for i in instances}

    def overhead_of(self, node: Node) -> Resources:
        """The part of the node's size that the platform adds. It may not count every resource."""
        assert node.workload is not None
        added = self.ledger.platform.overhead(self.chain, node.workload)
        return {r: amount for r, amount in added.items() if r in node.resources} if added else {}

    def former_instance(self, node: Node) -> Instance | None:
        """The instance of `previous` that has this node's place in the chain."""
        return self._former.get((node.function, node.role, node.ordinal))
