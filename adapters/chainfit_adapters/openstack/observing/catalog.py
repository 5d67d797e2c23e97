"""Reading what a cloud offers: flavors, images, networks and steering."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.cloud import Backend, Cloud, Image, Network
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.observing.hosts import Nodes
from chainfit_adapters.transfer import ApiError

T = TypeVar("T")

_IMAGE_PAGE = 1000  # Glance's default is 25.
_UNLISTED_IMAGES: tuple[Json, ...] = (
    {"os_hidden": "true"},
    {"visibility": "community"},
    {"visibility": "community", "os_hidden": "true"},
)
_AGENTS: dict[Backend, str] = {"ovs": "Open vSwitch agent", "ovn": "OVN Controller agent"}


def read_cloud(api: Api, nodes: Nodes, deployed: Mapping[Owner, Deployed]) -> Cloud:
    extensions = {entry["alias"] for entry in api.items("network", "/extensions", "extensions")}
    fields = ["id", "name", "project_id", "shared", "provider:network_type"]
    networks = list(api.items("network", "/networks", "networks", fields=fields))
    images: Mapping[str, list[Image]] = {}
    image_error = ""
    try:
        images = _images(api)
    except ApiError as error:  # Servers can be watched and moved without Glance.
        image_error = str(error)
    return Cloud(
        project=api.project,
        has_sfc={"sfc", "flow_classifier"} <= extensions,
        backend=_backend(api) if "agent" in extensions else "unknown",
        flavors=_flavors(api),
        images=images,
        image_error=image_error,
        networks=_by_name_and_id((entry, _network(entry)) for entry in networks),
        sole_network=_sole_network(networks, api.project),
        steps=nodes.steps,
        has_dedicated_cpus=nodes.has_dedicated_cpus,
        allocated_cpus=nodes.allocated_cpus,
        deployed=deployed,
    )


def _backend(api: Api) -> Backend:
    """Neutron does not say which drivers it has loaded, but its agents show it."""
    for backend, agent_type in _AGENTS.items():
        found = api.get("network", "/agents", agent_type=agent_type, fields="id", limit=1)
        if found["agents"]:
            return backend
    return "unknown"


def _by_name_and_id(entries: Iterable[tuple[Json, T]]) -> dict[str, list[T]]:
    by_id = {}
    by_name: dict[str, list[T]] = {}
    for entry, value in entries:
        by_id[entry["id"]] = [value]
        if entry["name"]:
            by_name.setdefault(entry["name"], []).append(value)
    return by_name | by_id


def _flavor(entry: Json) -> Flavor:
    swap = -(-int(entry["swap"] or 0) // 1024)
    other_disks = entry["OS-FLV-EXT-DATA:ephemeral"] + swap
    specs = entry.get("extra_specs") or {}
    return Flavor(entry["vcpus"], entry["ram"], entry["disk"], other_disks, specs, entry["name"])


def _flavors(api: Api) -> dict[str, Flavor]:
    listed = api.items("compute", "/flavors/detail", "flavors", is_public="None")
    by_id = {e["id"]: _flavor(e) for e in listed if not e.get("OS-FLV-DISABLED:disabled")}
    return {flavor.name: flavor for flavor in by_id.values()} | by_id


def _image(entry: Json, unlisted: bool) -> Image:
    properties = {k: str(v) for k, v in entry.items() if k.startswith(("hw_", "trait:"))}
    return Image(entry["id"], entry["status"], properties, unlisted)


def _images(api: Api) -> dict[str, list[Image]]:
    """A name stands for a hidden or community image only if no listed image has it."""

    def matching(query: Json) -> list[Json]:
        return list(api.items("image", "/images", "images", limit=_IMAGE_PAGE, **query))

    listed, *others = api.each(matching, ({}, *_UNLISTED_IMAGES))
    unlisted = {entry["id"]: entry for found in others for entry in found}.values()
    return {
        **_by_name_and_id((entry, _image(entry, unlisted=True)) for entry in unlisted),
        **_by_name_and_id((entry, _image(entry, unlisted=False)) for entry in listed),
    }


def _network(entry: Json) -> Network:
    return Network(entry["id"], entry["name"], entry.get("provider:network_type"))


def _sole_network(networks: list[Json], project: str) -> str | None:
    """The network that Nova would choose, if there is no choice."""
    usable = [entry for entry in networks if entry["shared"] or entry["project_id"] == project]
    if len(usable) != 1:
        return None
    name = usable[0]["name"]
    namesakes = sum(entry["name"] == name for entry in networks)
    return str(name if name and namesakes == 1 else usable[0]["id"])
