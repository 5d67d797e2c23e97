"""The resources of one server: the server itself, its ports and its private flavor."""

from collections.abc import Mapping
from typing import Any

from chainfit.model.openstack import METADATA_PREFIX, OpenStackOptions
from chainfit.model.placement import Instance
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.flavors import Flavor
from chainfit_adapters.openstack.model.hot import Definition
from chainfit_adapters.openstack.model.resources import GIB
from chainfit_adapters.openstack.model.sizing import Sizing
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.rendering.template import DEFAULT_NETWORK


def kept_server(definitions: Mapping[str, Definition], name: str) -> dict[str, Definition]:
    """The resources of a running server, as its stack has them."""
    properties = definitions[name]["properties"]
    parts = (properties["flavor"], *(nic["port"] for nic in properties["networks"]))
    return {part: definitions[part] for part in (*filter(None, map(hot.referred, parts)), name)}


def new_server(
    name: str, instance: Instance, owner: Owner, sizing: Sizing, flavor: Flavor, trait: str | None
) -> dict[str, Definition]:
    """`name` is the server's in the template. With `trait`, that pins it instead of the zone."""
    options = sizing.options
    definitions = {}
    flavor_property: Any = flavor.name
    if not flavor.name:
        private = _private_flavor(flavor, trait)
        flavor_name = hot.content_name("flavor", private)
        definitions[flavor_name] = private
        flavor_property = hot.ref(flavor_name)
    ports = _ports(name, instance, options)
    definitions |= ports
    labels = {"function": instance.function, "namespace": owner.namespace}
    labels |= {} if owner.shared else {"chain": owner.name}
    definitions[name] = hot.resource(
        hot.SERVER,
        name=instance.name,
        # Naming the zone before the colon would tie the server to it.
        availability_zone=None if trait else f":{instance.host}",
        flavor=flavor_property,
        **_boot(sizing),
        networks=[{"port": hot.ref(port)} for port in ports],
        key_name=options.key_name,
        metadata=options.metadata | {METADATA_PREFIX + k: v for k, v in labels.items() if v},
        user_data_format="RAW",
        user_data=options.user_data,
        # Unlike a resize or a rebuild, a replacement can be forbidden by the environment.
        flavor_update_policy="REPLACE",
        image_update_policy="REPLACE",
    )
    return definitions


def image_of(server: Definition) -> str:
    properties = server["properties"]
    return str(properties.get("image") or properties["block_device_mapping_v2"][0]["image"])


def _private_flavor(flavor: Flavor, trait: str | None) -> Definition:
    pin = {f"trait:{trait}": "required"} if trait else {}
    return hot.resource(
        hot.FLAVOR,
        vcpus=flavor.vcpus,
        ram=flavor.ram,
        disk=flavor.root,
        ephemeral=flavor.other_disks or None,
        extra_specs={**flavor.extra_specs, **pin},
        is_public=False,
    )


def _ports(server: str, instance: Instance, options: OpenStackOptions) -> dict[str, Definition]:
    ports: dict[str, dict[str, Any]] = {}
    if options.management_network:
        groups = list(options.security_groups)
        ports["mgmt"] = {"network": options.management_network, "security_groups": groups}
    # A function forwards packets with others' addresses, which port security would drop.
    for side, own in (("in", None), ("out", options.egress_network)):
        network = own or options.network or dict(DEFAULT_NETWORK)
        ports[side] = {"network": network, "port_security_enabled": False}
    return {
        f"{server}.{side}": hot.resource(hot.PORT, name=f"{instance.name}-{side}", **properties)
        for side, properties in ports.items()
    }


def _boot(sizing: Sizing) -> dict[str, Any]:
    found = sizing.cloud.image(sizing.workload.image)
    image = found.id if found and found.unlisted else sizing.workload.image
    if not sizing.options.root_volume:
        return {"image": image}
    size = -(-sizing.options.root_volume // GIB)
    root = {"image": image, "volume_size": size, "boot_index": 0, "delete_on_termination": True}
    return {"block_device_mapping_v2": [root]}
