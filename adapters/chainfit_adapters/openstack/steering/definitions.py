"""The steering resources of a stack: port pairs, their groups, flow classifiers and the port chain.

The OVS driver records a port pair's host once, when the pair is made, and steers there ever after.
So a pair's name in the template says for which host it was made, and a server that is elsewhere has
a stale pair. Two pairs cannot have the same ports, so the stale one must go before its successor
comes. Traffic would skip an empty group, so a blackhole stands in meanwhile: a pair whose port
belongs to no server, and drops what it is sent.
"""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

from chainfit.model.chain import ServiceChain
from chainfit.model.names import digest
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.deployed import Deployed
from chainfit_adapters.openstack.model.hot import Definition
from chainfit_adapters.openstack.model.options import classifiers_of, is_symmetric
from chainfit_adapters.openstack.model.stored import Owner, ServerRecord
from chainfit_adapters.openstack.steering import classifiers

PAIR = "OS::Neutron::PortPair"
GROUP = "OS::Neutron::PortPairGroup"
CLASSIFIER = "OS::Neutron::FlowClassifier"
CHAIN = "OS::Neutron::PortChain"
COLLECTIONS = {
    PAIR: "port_pairs",
    GROUP: "port_pair_groups",
    CLASSIFIER: "flow_classifiers",
    CHAIN: "port_chains",
}

# Names within a template.
PORT_CHAIN = "port_chain"
SHARED_GROUP = "group"
_BLACKHOLE = ".blackhole"

Definitions = dict[str, Definition]


def group_name(function: str) -> str:
    return f"group.{function}"


def pair_name(server: ServerRecord, host: str) -> str:
    name = f"{server.resource}.pair"
    return name if host == server.pin else f"{name}.{digest(host)}"


def blackhole_name(server: ServerRecord) -> str:
    return f"{server.resource}{_BLACKHOLE}"


def pair(instance: str, server: ServerRecord) -> Definition:
    ingress = hot.ref(f"{server.resource}.in")
    egress = hot.ref(f"{server.resource}.out")
    return hot.resource(PAIR, [server.resource], name=instance, ingress=ingress, egress=egress)


def group(name: str, pairs: Sequence[str], after: Sequence[str]) -> Definition:
    return hot.resource(GROUP, after, name=name, port_pairs=list(map(hot.ref, pairs)))


def port_chain(chain: ServiceChain, groups: list[Any]) -> Definitions:
    """The port chain through these groups, and its classifiers."""
    name = Owner.of(chain.key).stack_name
    definitions = {}
    for classifier in classifiers_of(chain):
        definition = hot.resource(CLASSIFIER, name=name, **classifiers.properties(classifier))
        definitions[hot.content_name("classifier", definition)] = definition
    parameters = {"correlation": "mpls", "symmetric": True} if is_symmetric(chain) else None
    own = hot.resource(CHAIN, name=name, port_pair_groups=groups, chain_parameters=parameters)
    # An empty list must be stated, or Heat would leave the former classifiers in place.
    own["properties"]["flow_classifiers"] = list(map(hot.ref, definitions))
    return definitions | {PORT_CHAIN: own}


def steers_replies(definitions: Mapping[str, Definition]) -> bool:
    properties = definitions[PORT_CHAIN]["properties"] if PORT_CHAIN in definitions else {}
    return bool(properties.get("chain_parameters", {}).get("symmetric"))


def stale_pairs(running: Deployed) -> dict[str, str]:
    """For each instance whose server has left the host of its pair, the name of that pair."""
    pairs = hot.of_type(running.stack.definitions, PAIR)
    by_ingress = {hot.referred(found["properties"]["ingress"]): n for n, found in pairs.items()}
    stale = {}
    for instance, server in running.record.servers.items():
        current = by_ingress.get(f"{server.resource}.in")
        if current and current != pair_name(server, running.host(instance)):
            stale[instance] = current
    return {instance: name for instance, name in stale.items() if running.runs(instance)}


def has_blackholes(definitions: Mapping[str, Definition]) -> bool:
    return any(name.endswith(_BLACKHOLE) for name in hot.of_type(definitions, PAIR))


def with_blackholes(running: Deployed, hosts: Mapping[str, str]) -> Definitions:
    """The stack's resources and, for each of these instances, a blackhole on the given host."""
    definitions = deepcopy(dict(running.stack.definitions))
    for instance, host in hosts.items():
        server = running.record.servers[instance]
        name = blackhole_name(server)
        if name in definitions:
            continue
        label = f"{instance}-blackhole"
        definitions[f"{name}.port"] = hot.resource(
            hot.PORT,
            name=label,
            network=definitions[f"{server.resource}.in"]["properties"]["network"],
            port_security_enabled=False,
            # The driver takes only a port that has a device and a host.
            device_id="chainfit-blackhole",
            value_specs={"binding:host_id": host},
        )
        port = hot.ref(f"{name}.port")
        definitions[name] = hot.resource(PAIR, name=label, ingress=port, egress=dict(port))
        # Heat then deletes the blackhole only after it has updated or deleted the groups.
        for found in hot.of_type(definitions, GROUP).values():
            found["depends_on"].append(name)
    return definitions


def with_current_pairs(running: Deployed) -> Definitions:
    """The stack's resources with a successor for each stale pair, and without blackholes."""
    servers = running.record.servers
    renamed = {
        stale: pair_name(servers[instance], running.host(instance))
        for instance, stale in stale_pairs(running).items()
    }
    blackholes = {blackhole_name(s) + suffix for s in servers.values() for suffix in ("", ".port")}
    definitions = {
        renamed.get(name, name): deepcopy(definition)
        for name, definition in running.stack.definitions.items()
        if name not in blackholes
    }
    for found in hot.of_type(definitions, GROUP).values():
        found["depends_on"] = [name for name in found["depends_on"] if name not in blackholes]
        properties = found["properties"]
        names = [member["get_resource"] for member in properties["port_pairs"]]
        properties["port_pairs"] = [hot.ref(renamed.get(name, name)) for name in names]
    return definitions
