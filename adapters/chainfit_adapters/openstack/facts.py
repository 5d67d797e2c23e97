"""What a cloud offers: flavors, networks and steering."""

from collections.abc import Mapping

from chainfit_adapters.openstack.api import Api, Json
from chainfit_adapters.openstack.deployed import Deployed
from chainfit_adapters.openstack.flavors import Flavor, Step
from chainfit_adapters.openstack.platform import Cloud
from chainfit_adapters.openstack.steering import Steering
from chainfit_adapters.openstack.stored import Owner


def read_cloud(api: Api, steps: Mapping[str, Step], deployed: Mapping[Owner, Deployed]) -> Cloud:
    has_sfc = Steering(api).available()
    return Cloud(api.project, has_sfc, _flavors(api), steps, _sole_network(api), deployed)


def _flavor(entry: Json) -> Flavor:
    swap = -(-int(entry["swap"] or 0) // 1024)
    other_disks = entry["OS-FLV-EXT-DATA:ephemeral"] + swap
    specs = entry.get("extra_specs") or {}
    return Flavor(entry["vcpus"], entry["ram"], entry["disk"], other_disks, specs, entry["name"])


def _flavors(api: Api) -> dict[str, Flavor]:
    listed = api.items("compute", "/flavors/detail", "flavors", is_public="None")
    by_id = {e["id"]: _flavor(e) for e in listed if not e.get("OS-FLV-DISABLED:disabled")}
    return {flavor.name: flavor for flavor in by_id.values()} | by_id


def _sole_network(api: Api) -> str | None:
    """The network that Nova would choose, if there is no choice."""
    found: dict[str, str] = {}
    for query in ({"project_id": api.project}, {"shared": "true"}):
        networks = api.get("network", "/networks", fields=["id", "name"], limit=2, **query)
        found |= {network["id"]: network["name"] for network in networks["networks"]}
    if len(found) != 1:
        return None
    ((network_id, name),) = found.items()
    namesakes = api.get("network", "/networks", fields="id", limit=2, name=name)["networks"]
    return name if name and len(namesakes) == 1 else network_id
