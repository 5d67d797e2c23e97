"""Port chains and groups as stacks define them and as Neutron has them. Heat never compares."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.steering.definitions import (
    CLASSIFIER,
    GROUP,
    PORT_CHAIN,
    SHARED_GROUP,
    group_name,
    stale_pairs,
)


class PortChain(NamedTuple):
    groups: tuple[str, ...]
    classifiers: frozenset[str]


@dataclass(frozen=True)
class SteeringState:
    """Everything is by Neutron's ids."""

    chains: Mapping[str, PortChain] = field(default_factory=dict)
    members: Mapping[str, frozenset[str]] = field(default_factory=dict)
    """The port pairs of each group."""


def planned_state(running: Deployed, deployed: Mapping[Owner, Deployed]) -> SteeringState:
    """What the stack defines. `deployed` has the stacks of its shared instances."""
    stack = running.stack
    members = {
        stack.physical_id(name): frozenset(
            stack.physical_id(pair["get_resource"]) for pair in group["properties"]["port_pairs"]
        )
        for name, group in hot.of_type(stack.definitions, GROUP).items()
    }
    placement = running.record.placement
    if placement is None or PORT_CHAIN not in stack.definitions:
        return SteeringState({}, members)
    groups = []
    for function, *_ in placement.stages:
        owner = Owner.holding(placement.key, placement.instances_of(function)[0])
        name = SHARED_GROUP if owner.shared else group_name(function)
        groups.append(deployed[owner].stack.physical_id(name) if owner in deployed else "")
    classifiers = frozenset(map(stack.physical_id, hot.of_type(stack.definitions, CLASSIFIER)))
    chains = {stack.physical_id(PORT_CHAIN): PortChain(tuple(groups), classifiers)}
    return SteeringState(chains, members)


def drift(running: Deployed, deployed: Mapping[Owner, Deployed], actual: SteeringState) -> str:
    """How the stack's steering differs from what it defines, if it does."""
    if stale := stale_pairs(running):
        return f"its traffic is still steered to the host that {min(stale)} has left"
    planned = planned_state(running, deployed)
    if planned.chains.items() <= actual.chains.items() and (
        planned.members.items() <= actual.members.items()
    ):
        return ""
    return "its port chain is not as planned"
