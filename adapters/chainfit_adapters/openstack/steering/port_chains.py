"""What Heat cannot do for a port chain, done in Neutron directly.

Two faults of networking-sfc are handled here. It keeps the old position of a group that stays in an
updated port chain, so a change can scramble the order while every call succeeds. And its OVS driver
has one record of a classifier's port for all chains, which it deletes with the path of any of them.
The others then send no more flow rules to that port's host, until their own path is rebuilt.
"""

import threading
from collections.abc import Collection, Mapping, Sequence
from functools import partial

from chainfit.errors import PlatformError
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.deployed import Stack
from chainfit_adapters.openstack.steering.definitions import COLLECTIONS
from chainfit_adapters.openstack.steering.state import PortChain, SteeringState
from chainfit_adapters.transfer import ApiError

_LOGICAL_PORTS = ("logical_source_port", "logical_destination_port")


class PortChains:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._rebuilding = threading.Lock()

    def read(self) -> SteeringState:
        chains = {
            entry["id"]: PortChain(
                tuple(entry["port_pair_groups"]), frozenset(entry["flow_classifiers"])
            )
            for entry in self._listed("port_chains")
        }
        members = {g["id"]: frozenset(g["port_pairs"]) for g in self._listed("port_pair_groups")}
        return SteeringState(chains, members)

    def vanished(self, stack: Stack) -> list[str]:
        """The stack's steering resources that have been deleted without Heat."""
        paths = {
            name: f"/sfc/{COLLECTIONS[definition['type']]}/{stack.physical_id(name)}"
            for name, definition in stack.definitions.items()
            if definition["type"] in COLLECTIONS and stack.physical_id(name)
        }
        found = self._api.each(lambda path: self._api.find("network", path), paths.values())
        return [name for name, entry in zip(paths, found, strict=True) if entry is None]

    def restore(self, planned: SteeringState, former: SteeringState, rebuild: bool = False) -> None:
        """Makes groups and port chains as planned. `former` is what Neutron had before an update.

        With `rebuild`, the driver sends a chain's flow rules again even if the chain reads right.
        """
        actual = self.read()
        for group, pairs in planned.members.items():
            if actual.members.get(group) != pairs:
                self._set_members(group, pairs)
        for chain_id, chain in planned.chains.items():
            before = former.chains[chain_id].groups if chain_id in former.chains else ()
            steps = steps_to(chain, actual.chains.get(chain_id), before)
            for step in steps or ([chain] if rebuild else []):
                self._set_chain(chain_id, step)
            if steps and self.read().chains.get(chain_id) != chain:
                raise PlatformError(f"Neutron does not keep the port chain {chain_id} in order")

    def withdraw(self, blackholes: Mapping[str, str]) -> None:
        """Deletes the pairs that are its keys. A group that would be empty gets a blackhole."""
        for group, pairs in self.read().members.items():
            if leaving := pairs & blackholes.keys():
                self._set_members(group, pairs - leaving or {blackholes[min(leaving)]})
        for pair in blackholes:
            self._delete("port_pairs", pair)

    def leave_to_others(self, pair: str) -> None:
        """The last pair of a group stays in it, so that traffic is dropped and skips nothing."""
        for group, pairs in self.read().members.items():
            if pair in pairs and len(pairs) > 1:
                self._set_members(group, pairs - {pair})

    def delete_chain(self, chain_id: str) -> None:
        self._delete("port_chains", chain_id)

    def sharing_ports(self) -> dict[str, set[str]]:
        """For each port chain that has a classifier's port in common with others, those others."""
        ports_of_classifier = {
            entry["id"]: {entry[key] for key in _LOGICAL_PORTS if entry[key]}
            for entry in self._listed("flow_classifiers")
        }
        users: dict[str, set[str]] = {}
        for chain in self._listed("port_chains"):
            for classifier in chain["flow_classifiers"]:
                for port in ports_of_classifier.get(classifier, ()):
                    users.setdefault(port, set()).add(chain["id"])
        sharing: dict[str, set[str]] = {}
        for chains in (chains for chains in users.values() if len(chains) > 1):
            for chain_id in chains:
                sharing.setdefault(chain_id, set()).update(chains - {chain_id})
        return sharing

    def rebuild(self, chain_ids: Collection[str]) -> None:
        """Has the driver send all flow rules of these chains again. Any update does that."""
        for chain_id in sorted(chain_ids):
            if found := self._api.find("network", f"/sfc/port_chains/{chain_id}"):
                self._update_chain(chain_id, {"name": found["port_chain"]["name"]})

    def rebuild_if_sharing_ports(self, groups: Collection[str]) -> None:
        """Rebuilds the chains through these groups whose ports the driver may have forgotten."""
        if groups and (sharing := self.sharing_ports()):
            chains = self.read().chains
            self.rebuild(
                [c for c in sharing if c in chains and set(chains[c].groups) & set(groups)]
            )

    def _listed(self, collection: str) -> list[Json]:
        path = f"/sfc/{collection}"
        return list(self._api.items("network", path, collection, project_id=self._api.project))

    def _set_members(self, group: str, pairs: Collection[str]) -> None:
        body = {"port_pair_group": {"port_pairs": sorted(pairs)}}
        self._api.send("network", "PUT", f"/sfc/port_pair_groups/{group}", body)

    def _set_chain(self, chain_id: str, chain: PortChain) -> None:
        body = {"port_pair_groups": chain.groups, "flow_classifiers": sorted(chain.classifiers)}
        self._update_chain(chain_id, body)

    def _update_chain(self, chain_id: str, body: Json) -> None:
        update = partial(self._api.send, "network", "PUT", f"/sfc/port_chains/{chain_id}")
        with self._rebuilding:  # Two rebuilds at once would race for the record of a common port.
            try:
                update({"port_chain": body})
            except ApiError:  # A driver that fails has deleted the former rules already.
                update({"port_chain": body})

    def _delete(self, collection: str, item: str) -> None:
        try:
            self._api.send("network", "DELETE", f"/sfc/{collection}/{item}")
        except ApiError as error:
            if error.status != 404:
                raise


def steps_to(
    planned: PortChain, actual: PortChain | None, former: Sequence[str]
) -> list[PortChain]:
    """The updates that give each group its place. A group gets a position only when it joins.

    Every step with classifiers is a beginning of the planned chain, so none crosses subnets.
    """
    groups = planned.groups
    # Two groups left with one position may read right today and wrong tomorrow.
    shifted = [i for i, group in enumerate(groups) if group in former and former.index(group) != i]
    if len(groups) == 1 or (not shifted and actual and actual.groups == groups):
        return [] if actual == planned else [planned]
    if shifted and shifted[0] > 0 and former[0] == groups[0]:
        return [planned._replace(groups=groups[: shifted[0]]), planned]
    return [PortChain(groups[-1:], frozenset()), planned._replace(groups=groups[:-1]), planned]
