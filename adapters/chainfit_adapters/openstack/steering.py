"""Port chains as Neutron has them, which Heat does not watch.

networking-sfc keeps the old position of a group that stays in an updated port chain, so inserting
or removing a function can scramble the order while every call succeeds.
"""

from collections.abc import Mapping

from chainfit.errors import PlatformError
from chainfit_adapters.openstack.api import Api
from chainfit_adapters.openstack.deployed import Deployed, Stack
from chainfit_adapters.openstack.stored import PORT_CHAIN, SHARED_GROUP, Owner, group_resource

COLLECTIONS = {
    "OS::Neutron::PortPair": "port_pairs",
    "OS::Neutron::PortPairGroup": "port_pair_groups",
    "OS::Neutron::FlowClassifier": "flow_classifiers",
    "OS::Neutron::PortChain": "port_chains",
}


def planned_groups(chain: Deployed, deployed: Mapping[Owner, Deployed]) -> list[str]:
    """The ids of its groups in order; none if the stack does not steer."""
    placement = chain.record.placement
    if placement is None or PORT_CHAIN not in chain.stack.definitions:
        return []
    groups = []
    for function, *_ in placement.stages:
        owner = Owner.holding(placement.key, placement.instances_of(function)[0])
        resource = SHARED_GROUP if owner.shared else group_resource(function)
        groups.append(deployed[owner].stack.physical_id(resource) if owner in deployed else "")
    return groups


class Steering:
    def __init__(self, api: Api) -> None:
        self._api = api

    def available(self) -> bool:
        listed = self._api.items("network", "/extensions", "extensions")
        return {"sfc", "flow_classifier"} <= {extension["alias"] for extension in listed}

    def port_chains(self) -> dict[str, list[str]]:
        """The groups of each, by id."""
        listed = self._api.items(
            "network", "/sfc/port_chains", "port_chains", project_id=self._api.project
        )
        return {chain["id"]: chain["port_pair_groups"] for chain in listed}

    def vanished(self, stack: Stack) -> list[str]:
        """The stack's steering resources that someone has deleted."""
        paths = {
            name: f"/sfc/{COLLECTIONS[definition['type']]}/{stack.physical_id(name)}"
            for name, definition in stack.definitions.items()
            if definition["type"] in COLLECTIONS and stack.physical_id(name)
        }
        found = self._api.each(lambda path: self._api.find("network", path), paths.values())
        return [name for name, entry in zip(paths, found, strict=True) if entry is None]

    def put_in_order(self, port_chain: str, groups: list[str], former: list[str]) -> None:
        path = f"/sfc/port_chains/{port_chain}"

        def stored() -> list[str]:
            return list(self._api.get("network", path)["port_chain"]["port_pair_groups"])

        # Two groups left with one position may read right today and wrong tomorrow.
        shifted = any(
            group in former and former.index(group) != i for i, group in enumerate(groups)
        )
        if not shifted and stored() == groups:
            return
        # Each group leaves and joins again, which gives it the position that it has in the list.
        for step in filter(None, (groups[-1:], groups[:-1], groups)):
            self._api.send("network", "PUT", path, {"port_chain": {"port_pair_groups": step}})
        if stored() != groups:
            raise PlatformError(f"Neutron does not keep the port chain {port_chain} in order")
