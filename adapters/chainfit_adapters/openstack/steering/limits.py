"""What networking-sfc cannot steer, and what users should know of the way it does."""

from collections.abc import Iterator
from itertools import pairwise, permutations

from chainfit.model.chain import Function, ServiceChain
from chainfit.model.change import Change
from chainfit.model.openstack import FlowClassifier
from chainfit_adapters.openstack.model.cloud import Cloud, Network
from chainfit_adapters.openstack.model.options import classifiers_of, is_symmetric, options_for
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.steering.classifiers import overlap, properties

_WAY_OUT = "to get servers and ports only, set `openstack: {steering: false}` in the settings"


def networks_of(
    chain: ServiceChain, function: Function, cloud: Cloud
) -> tuple[Network | None, Network | None]:
    """Those of its ingress and egress ports, as far as the cloud knows them."""
    options = options_for(chain, function)
    ingress = options.network or cloud.default_network(Owner.of(chain.key))
    return cloud.network(ingress), cloud.network(options.egress_network or ingress)


def steering_errors(chain: ServiceChain, cloud: Cloud) -> Iterator[str]:
    if cloud.backend == "ovn":
        yield f"Neutron runs on OVN, for which it has no way to chain ports; {_WAY_OUT}"
    if not cloud.has_sfc:
        yield f"Neutron lacks networking-sfc, so it cannot steer traffic; {_WAY_OUT}"
    if all(function.shared for function in chain.spec.functions):
        yield (
            "networking-sfc refuses two port chains through the same groups, so a chain "
            "needs a function of its own; set shared: false on one"
        )
    yield from _network_errors(chain, cloud)
    for classifier in classifiers_of(chain):
        yield from _classifier_errors(classifier, chain, cloud)


def _network_errors(chain: ServiceChain, cloud: Cloud) -> Iterator[str]:
    networks = {f.name: networks_of(chain, f, cloud) for f in chain.spec.functions}
    for network in (network for both in networks.values() for network in both if network):
        if network.type not in (None, "vxlan"):
            yield (
                f"{network.name or network.id} is a {network.type} network, and networking-sfc "
                f"steers only on VXLAN; use another, or {_WAY_OUT}"
            )
    flexible = chain.spec.order == "flexible"
    for first, second in permutations(networks, 2) if flexible else pairwise(networks):
        egress = networks[first][1]
        ingress = networks[second][0]
        if egress and ingress and egress != ingress:
            remedy = "set order: fixed" if flexible else "give the two ports one network"
            yield (
                f"{first} leaves on {egress.name or egress.id} and {second} enters on "
                f"{ingress.name or ingress.id}, but networking-sfc cannot steer from one subnet "
                f"to another; {remedy}"
            )


def _classifier_errors(
    classifier: FlowClassifier, chain: ServiceChain, cloud: Cloud
) -> Iterator[str]:
    if is_symmetric(chain) and not classifier.logical_destination_port:
        yield (
            "its replies are steered too, so each flow classifier needs logicalDestinationPort, "
            "the port that sends them"
        )
    if cloud.backend == "ovs" and not classifier.logical_source_port:
        yield "the OVS driver needs logicalSourcePort, the sending port, in each flow classifier"
    if cloud.backend == "ovs" and properties(classifier)["ethertype"] == "IPv6":
        yield "the OVS agent steers only IPv4; remove the flow classifiers for IPv6"


def steering_notes(chain: ServiceChain) -> Iterator[str]:
    if not classifiers_of(chain):
        yield "no traffic enters its port chain until it has openstack.flowClassifiers"
    for function in chain.spec.functions if is_symmetric(chain) else ():
        if function.stateful and function.most_instances > 1:
            yield (
                f"if {function.name} is split, a reply may reach another instance than its "
                "request, since Open vSwitch balances each direction by itself"
            )
    if chain.spec.survives != "none":
        yield (
            "port chains do not watch their servers: a failed instance's share of the traffic "
            "is dropped until the chain is repaired"
        )


def compatible_classifiers(old: ServiceChain, new: ServiceChain) -> tuple[FlowClassifier, ...]:
    """Those of `old` that may still exist while those of `new` are made."""
    former = classifiers_of(old)
    added = [properties(c) for c in classifiers_of(new) if c not in former]
    return tuple(c for c in former if not any(overlap(properties(c), other) for other in added))


def change_notes(change: Change, migrating: bool) -> Iterator[str]:
    """The moments in which traffic does not pass every function."""
    if not (change.before and change.after and classifiers_of(change.before.chain)):
        return
    old = change.before.chain
    new = change.after.chain
    if migrating:
        yield (
            "after a live migration, traffic through the server is dropped until one stack update "
            "has steered it to the new host; it skips functions for the moments in which the "
            "Open vSwitch agents replace their flow rules"
        )
        return
    unsteered = "so its traffic is not steered for the length of a stack update"
    if compatible_classifiers(old, new) != classifiers_of(old):
        yield f"an old flow classifier overlaps a new one, {unsteered}"
    if is_symmetric(old) != is_symmetric(new):
        yield f"its port chain is made anew, {unsteered}"
    elif change.before.stages != change.after.stages or classifiers_of(old) != classifiers_of(new):
        yield "its traffic skips functions while its port chain is rebuilt, in a few calls"
    elif change.of("start", "restart", "move", "stop"):
        yield "its traffic skips functions for the moment in which agents replace its flow rules"
