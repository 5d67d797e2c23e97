"""Shared instances, each sized by the sum of what its chains bring to it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from chainfit.model.chain import ChainKey, Function, ServiceChain
from chainfit.model.platform import Platform
from chainfit.model.quantity import Resources
from chainfit.shaping.shaper import Shaper


class Member(NamedTuple):
    chain: ServiceChain
    function: Function
    load: int


@dataclass(slots=True)
class Pool:
    name: str
    host: str
    resources: Resources
    fingerprint: object
    members: dict[ChainKey, Member] = field(default_factory=dict)

    def size_for(self, shaper: Shaper, joining: Member) -> Resources | None:
        """The size that its members need, `joining` among them. None if no size suits them all."""
        members = {**self.members, joining.chain.key: joining}.values()
        each: dict[str, int] = {}
        for member in members if any(m.function.per_instance for m in members) else ():
            for resource, amount in member.function.per_instance.items():
                each[resource] = max(each.get(resource, 0), amount)
        function = joining.function
        if each != function.per_instance:
            function = function.model_copy(update={"per_instance": each})
        if lists := [set(m.function.cpu_sizes) for m in members if m.function.cpu_sizes]:
            if not (common := set.intersection(*lists)):
                return None
            function = function.model_copy(update={"cpu_sizes": tuple(sorted(common))})
        return shaper.size(function, sum(member.load for member in members))

    def may_resize(self, platform: Platform) -> bool:
        if platform.changes != "surge":
            return platform.changes == "in-place"
        functions = (member.function for member in self.members.values())
        return not any(f.stateful and not f.allow_state_loss for f in functions)
