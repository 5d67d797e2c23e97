"""Heat templates: one for a chain, and one for each shared instance.

Heat replaces a server in place by first taking its ports away, and resizes one onto any host. So a
server's definition never changes: one that is kept is copied from the running template, and its
successor is another resource with ports of its own. As the groups and the record depend on every
server, Heat steers to the new ones only when all run, and deletes the old ones after that.
"""

import json
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import count
from typing import Any

from chainfit.errors import UnsafePlanError
from chainfit.model.chain import ServiceChain
from chainfit.model.names import digest
from chainfit.model.openstack import METADATA_PREFIX, OpenStackOptions
from chainfit.model.placement import Instance, Placement
from chainfit_adapters.openstack import classifiers
from chainfit_adapters.openstack.flavors import GIB, Flavor
from chainfit_adapters.openstack.options import classifiers_of, fingerprint, options_for
from chainfit_adapters.openstack.platform import OpenStackPlatform
from chainfit_adapters.openstack.stored import (
    NETWORK,
    PORT_CHAIN,
    RECORD,
    SHARED_GROUP,
    Owner,
    ServerRecord,
    StackRecord,
    group_resource,
)

VERSION = "2018-08-31"
_DEFAULT_NETWORK = {"get_param": NETWORK}


@dataclass(frozen=True)
class Template:
    document: dict[str, Any]
    record: StackRecord
    kept: frozenset[str]
    """The resources of running servers, which Heat must not replace."""

    @property
    def resources(self) -> dict[str, Any]:
        resources: dict[str, Any] = self.document["resources"]
        return resources

    @property
    def protected(self) -> frozenset[str]:
        """New servers and ports too: a later update rolls back under this version's rules."""
        kinds = ("OS::Nova::Server", "OS::Neutron::Port")
        return self.kept | {name for name, r in self.resources.items() if r["type"] in kinds}

    @property
    def new_servers(self) -> list[ServerRecord]:
        return [s for s in self.record.servers.values() if s.resource not in self.kept]


def _resource(kind: str, after: list[str] | None = None, **properties: Any) -> dict[str, Any]:
    resource: dict[str, Any] = {"type": kind}
    if after:
        resource["depends_on"] = list(after)
    resource["properties"] = {k: v for k, v in properties.items() if v not in (None, [], {})}
    return resource


def _ref(resource: str) -> dict[str, str]:
    return {"get_resource": resource}


def _content_name(kind: str, definition: dict[str, Any]) -> str:
    return f"{kind}.{digest(json.dumps(definition, sort_keys=True))}"


def _parts(server: dict[str, Any]) -> Iterator[str]:
    """The ports and the private flavor of a server."""
    properties = server["properties"]
    for value in (properties["flavor"], *(nic["port"] for nic in properties["networks"])):
        if isinstance(value, dict):
            yield value["get_resource"]


class _Builder:
    def __init__(self, owner: Owner, chain: ServiceChain, platform: OpenStackPlatform) -> None:
        self.owner, self.chain, self.platform = owner, chain, platform
        self.running = platform.cloud.deployed.get(owner)
        self.resources: dict[str, Any] = {}
        self.servers: dict[str, ServerRecord] = {}
        self.kept: set[str] = set()

    def add_server(self, instance: Instance) -> None:
        mark = fingerprint(self.chain, instance.workload(self.chain.spec))
        if not (self.running and self.running.serves(instance, mark)):
            self._add_new_server(instance, mark)
            return
        stored = self.servers[instance.name] = self.running.record.servers[instance.name]
        definitions = self.running.stack.definitions
        for name in (*_parts(definitions[stored.resource]), stored.resource):
            self.resources[name] = definitions[name]
            self.kept.add(name)

    def _add_new_server(self, instance: Instance, mark: str) -> None:
        workload = instance.workload(self.chain.spec)
        options = options_for(self.chain, workload)
        asked = {**workload.per_instance, **instance.resources}
        flavor = self.platform.flavor(self.chain, workload, asked)
        if flavor is None:
            raise UnsafePlanError(f"no flavor is large enough for {instance.name}")
        takes = flavor.takes(bool(options.root_volume))
        name = self._unused_name(instance, mark, takes)
        self.servers[instance.name] = ServerRecord(name, instance.host, mark, takes)
        labels = {"function": instance.function, "namespace": self.owner.namespace}
        labels |= {} if self.owner.shared else {"chain": self.owner.name}
        self.resources[name] = _resource(
            "OS::Nova::Server",
            name=instance.name,
            availability_zone=f":{instance.host}",  # naming the zone would tie the server to it
            flavor=flavor.name or _ref(self._add_flavor(flavor)),
            **_boot(workload.image, options),
            networks=[{"port": _ref(port)} for port in self._add_ports(name, instance, options)],
            key_name=options.key_name,
            metadata=options.metadata | {METADATA_PREFIX + k: v for k, v in labels.items() if v},
            user_data_format="RAW",
            user_data=options.user_data,
            # Unlike a resize or a rebuild, a replacement can be forbidden by the environment.
            flavor_update_policy="REPLACE",
            image_update_policy="REPLACE",
        )

    def _unused_name(self, instance: Instance, mark: str, takes: dict[str, int]) -> str:
        stack = self.running.stack if self.running else None
        taken = {*stack.definitions, *stack.resources} if stack else set()
        parts = (instance.host, mark, json.dumps(takes, sort_keys=True))
        names = (f"{instance.name}.{digest(*parts, str(n))[:6]}" for n in count())
        return next(name for name in names if name not in taken)

    def _add_flavor(self, flavor: Flavor) -> str:
        definition = _resource(
            "OS::Nova::Flavor",
            vcpus=flavor.vcpus,
            ram=flavor.ram,
            disk=flavor.root,
            ephemeral=flavor.other_disks or None,
            extra_specs=dict(flavor.extra_specs),
            is_public=False,
        )
        name = _content_name("flavor", definition)
        self.resources[name] = definition
        return name

    def _add_ports(self, server: str, instance: Instance, options: OpenStackOptions) -> list[str]:
        ports: dict[str, dict[str, Any]] = {}
        if options.management_network:
            groups = list(options.security_groups)
            ports["mgmt"] = {"network": options.management_network, "security_groups": groups}
        # A function forwards packets with others' addresses, which port security would drop.
        for side, own in (("in", None), ("out", options.egress_network)):
            network = own or options.network or dict(_DEFAULT_NETWORK)
            ports[side] = {"network": network, "port_security_enabled": False}
        for side, properties in ports.items():
            self.resources[f"{server}.{side}"] = _resource(
                "OS::Neutron::Port", name=f"{instance.name}-{side}", **properties
            )
        return [f"{server}.{side}" for side in ports]

    def add_group(self, resource: str, name: str, instances: list[Instance]) -> None:
        pairs = []
        for instance in instances:
            server = self.servers[instance.name].resource
            pairs.append(_ref(f"{server}.pair"))
            self.resources[f"{server}.pair"] = _resource(
                "OS::Neutron::PortPair",
                after=[server],
                name=instance.name,
                ingress=_ref(f"{server}.in"),
                egress=_ref(f"{server}.out"),
            )
        self.resources[resource] = _resource(
            "OS::Neutron::PortPairGroup", self._all_servers(), name=name, port_pairs=pairs
        )

    def add_port_chain(self, groups: list[Any]) -> None:
        names = {}
        for classifier in classifiers_of(self.chain):
            properties = classifiers.properties(classifier)
            definition = _resource(
                "OS::Neutron::FlowClassifier", name=self.owner.stack_name, **properties
            )
            names[_content_name("classifier", definition)] = definition
        self.resources |= names
        self.resources[PORT_CHAIN] = _resource(
            "OS::Neutron::PortChain", name=self.owner.stack_name, port_pair_groups=groups
        )
        self.resources[PORT_CHAIN]["properties"]["flow_classifiers"] = list(map(_ref, names))

    def _all_servers(self) -> list[str]:
        return [server.resource for server in self.servers.values()]

    def finish(self, description: str, placement: Placement | None = None) -> Template:
        record = StackRecord(self.owner, self.servers, placement)
        last = [name for name in (PORT_CHAIN, SHARED_GROUP) if name in self.resources]
        self.resources[RECORD] = _resource(
            "OS::Heat::Value", self._all_servers() + last, type="string", value=record.text()
        )
        document: dict[str, Any] = {"heat_template_version": VERSION, "description": description}
        if any(r["properties"].get("network") == _DEFAULT_NETWORK for r in self.resources.values()):
            parameter = {"type": "string", "description": "The network that the servers attach to."}
            if default := self.platform.default_network(self.owner):
                parameter["default"] = default
            document["parameters"] = {NETWORK: parameter}
        document["resources"] = deepcopy(self.resources)
        return Template(document, record, frozenset(self.kept))


def _boot(image: str, options: OpenStackOptions) -> dict[str, Any]:
    if not options.root_volume:
        return {"image": image}
    size = -(-options.root_volume // GIB)
    root = {"image": image, "volume_size": size, "boot_index": 0, "delete_on_termination": True}
    return {"block_device_mapping_v2": [root]}


def _shared_group_name(owner: Owner, platform: OpenStackPlatform) -> str:
    """Chains find the group by name, and an admin sees the groups of every project."""
    running = platform.cloud.deployed.get(owner)
    if running and SHARED_GROUP in running.stack.definitions:
        return str(running.stack.definitions[SHARED_GROUP]["properties"]["name"])
    return ".".join(filter(None, (owner.stack_name, platform.cloud.project)))


def shared_template(
    chain: ServiceChain, instance: Instance, platform: OpenStackPlatform
) -> Template:
    owner = Owner.holding(chain.key, instance)
    builder = _Builder(owner, chain, platform)
    builder.add_server(instance)
    others_steer = builder.running and SHARED_GROUP in builder.running.stack.definitions
    if platform.steers or others_steer:
        builder.add_group(SHARED_GROUP, _shared_group_name(owner, platform), [instance])
    return builder.finish(f"The shared instance {owner}, placed by chainfit.")


def chain_template(placement: Placement, platform: OpenStackPlatform) -> Template:
    owner = Owner.of(placement.key)
    builder = _Builder(owner, placement.chain, platform)
    for instance in placement.instances:
        if not instance.shared:
            builder.add_server(instance)
    groups: list[Any] = []
    for (function,) in placement.stages if platform.steers else ():
        instances = placement.instances_of(function)
        if instances[0].shared:
            shared = Owner.holding(placement.key, instances[0])
            groups.append(_shared_group_name(shared, platform))
        else:
            builder.add_group(group_resource(function), f"{owner.stack_name}.{function}", instances)
            groups.append(_ref(group_resource(function)))
    if groups:
        builder.add_port_chain(groups)
    return builder.finish(f"The service chain {owner}, placed by chainfit.", placement)
