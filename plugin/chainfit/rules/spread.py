"""Which instances of a chain must be apart: `spread`, `survives` and the replicas of a function.

All three come to the same thing: an instance belongs to some groups, and a group allows only so
many of its members on one host or in one rack.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask, Vector
from chainfit.model.chain import ChainSpec
from chainfit.model.placement import Instance, Placement


class Member(Protocol):
    """An Instance, or a Node of a shape."""

    @property
    def function(self) -> str: ...
    @property
    def role(self) -> str: ...
    @property
    def ordinal(self) -> int: ...


class Group(NamedTuple):
    rule: Literal["spread", "survives", "minInstances"]
    function: str
    """Empty for the group of all the chain's instances."""
    role: str
    domain: str
    """`host` or `rack`."""
    most: int = 1

    def domain_of(self, ledger: Ledger, host: int) -> int:
        return host if self.domain == "host" else int(ledger.rack_of[host])


class Replicas(NamedTuple):
    """The first `minInstances` instances of a function, of which a host may have `most`."""

    ordinals: Sequence[int]
    most: int = 1


@dataclass(frozen=True)
class Spread:
    spec: ChainSpec
    replicas: Mapping[str, Replicas] = field(default_factory=dict)
    """By function. They are only a preference, so the planner states how far it insists."""
    spare: Mapping[str, int] = field(default_factory=dict)
    """By function, how many instances `survives` allows to fail together. One unless stated."""

    @classmethod
    def as_it_runs(cls, ledger: Ledger, spec: ChainSpec, running: Placement) -> "Spread":
        """Allows instances to be as close together as they are now, and no closer."""
        replicas = {}
        spare = {}
        survives = spec.survives if spec.survives == running.chain.spec.survives else "none"
        for function in spec.functions:
            if function.min_instances > 1:
                asked = running.instances_of(function.name)[: function.min_instances]
                ordinals = [instance.ordinal for instance in asked]
                replicas[function.name] = Replicas(ordinals, most_together(ledger, asked, "host"))
            if survives != "none":
                instances = running.instances_of(function.name)
                spare[function.name] = most_together(ledger, instances, survives)
        return cls(spec, replicas, spare)

    @cached_property
    def applies(self) -> bool:
        """False if no instance belongs to any group."""
        spec = self.spec
        own = any(function.spread != "none" for function in spec.functions)
        return own or bool(self.replicas) or spec.spread != "none" or spec.survives != "none"

    def groups_of(self, function: str, role: str = "function", ordinal: int = 0) -> list[Group]:
        if not self.applies or role == "end":
            return []
        spec = self.spec
        groups = []
        if spec.spread != "none":
            groups.append(Group("spread", "", "", spec.spread))
        if spec.survives != "none":
            most = self.spare.get(function, 1) if role == "function" else 1
            groups.append(Group("survives", function, role, spec.survives, most))
        if role == "function":
            if (own := spec.function(function).spread) != "none":
                groups.append(Group("spread", function, role, own))
            if (replicas := self.replicas.get(function)) and ordinal in replicas.ordinals:
                groups.append(Group("minInstances", function, role, "host", replicas.most))
        return groups

    def _occupancy(
        self, ledger: Ledger, placed: Iterable[tuple[Member, int]]
    ) -> Counter[tuple[Group, int]]:
        return Counter(
            (group, group.domain_of(ledger, host))
            for member, host in placed
            for group in self.groups_of(member.function, member.role, member.ordinal)
        )

    def holds(self, ledger: Ledger, placed: Iterable[tuple[Member, int]]) -> bool:
        """Whether these instances, each with its host, are far enough apart."""
        if not self.applies:
            return True
        return all(n <= group.most for (group, _), n in self._occupancy(ledger, placed).items())

    def open_hosts(
        self, ledger: Ledger, member: Member, others: Iterable[tuple[Member, int]]
    ) -> Mask:
        """Where `member` may go, beside the chain's other instances on their hosts."""
        allowed = np.ones(len(ledger.hosts), bool)
        if own := self.groups_of(member.function, member.role, member.ordinal):
            for (group, domain), count in self._occupancy(ledger, others).items():
                if count >= group.most and group in own:
                    allowed[domain if group.domain == "host" else ledger.rack_of == domain] = False
        return allowed

    def can_hold(self, ledger: Ledger, function: str, count: int, room: Vector) -> bool:
        """Whether `count` instances can be far enough apart, given the `room` of each host."""
        for group in sorted(self.groups_of(function), key=lambda group: group.domain == "rack"):
            if group.rule == "minInstances":
                asked = len(self.replicas[function].ordinals)
                if room.clip(max=group.most).sum() < min(count, asked):
                    return False
            elif group.domain == "host":
                room = room.clip(max=group.most)
            elif np.bincount(ledger.rack_of, room).clip(max=group.most).sum() < count:
                return False
        return bool(room.sum() >= count)


def most_together(ledger: Ledger, instances: Iterable[Instance], domain: str) -> int:
    """The most of them on one host or in one rack, and at least one."""
    hosts = [ledger.index[i.host] for i in instances if i.host in ledger.index]
    domains = ledger.rack_of[hosts].tolist() if domain == "rack" else hosts
    return max(Counter(domains).values(), default=1)


def too_few_domains(ledger: Ledger, spec: ChainSpec, hosts: Mapping[str, Mask]) -> str | None:
    """If there are not even enough hosts or racks, given those that each function may use."""
    everywhere: Mask = np.any(list(hosts.values()), axis=0)
    needs = [(f"spread: {spec.spread}", spec.spread, _fewest_in_all(spec), everywhere)]
    for function in spec.functions:
        name = function.name
        own = hosts[function.name]
        needs.append((f"survives: {spec.survives}, for {name},", spec.survives, 2, own))
        rule = f"spread: {function.spread} on {name}"
        needs.append((rule, function.spread, function.min_instances, own))
    for rule, domain, needed, usable in needs:
        if domain != "none":
            there = len(np.unique(ledger.rack_of[usable])) if domain == "rack" else usable.sum()
            if needed > there:
                return f"{rule} needs {needed} {domain}s, and there are {there}"
    return None


def _fewest_in_all(spec: ChainSpec) -> int:
    return sum(max(f.min_instances, 1 + (spec.survives != "none")) for f in spec.functions)


def stated(spec: ChainSpec) -> str:
    """The chain's rules on spread as its file has them. Empty if there are none."""
    rules = [f"spread: {spec.spread}"] if spec.spread != "none" else []
    rules += [f"spread: {f.spread} on {f.name}" for f in spec.functions if f.spread != "none"]
    return " and ".join(rules)
