"""Checks a chain's flow classifiers against Neutron, before anything is changed.

The OVS driver finds some faults only after it has removed the chain's former flow rules.
"""

from collections.abc import Iterator

from chainfit.model.placement import Placement
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.model.cloud import Cloud, Network
from chainfit_adapters.openstack.model.options import classifiers_of, is_symmetric
from chainfit_adapters.openstack.model.stored import Owner
from chainfit_adapters.openstack.steering.classifiers import overlap, properties
from chainfit_adapters.openstack.steering.limits import networks_of


def classifier_faults(api: Api, placement: Placement, cloud: Cloud) -> Iterator[str]:
    chain = placement.chain
    classifiers = classifiers_of(chain)
    first = chain.spec.function(placement.stages[0][0])
    last = chain.spec.function(placement.stages[-1][0])
    for port in sorted({c.logical_source_port for c in classifiers if c.logical_source_port}):
        yield from _port_faults(api, port, first.name, networks_of(chain, first, cloud)[0])
    receivers = {c.logical_destination_port for c in classifiers if c.logical_destination_port}
    for port in sorted(receivers) if is_symmetric(chain) else ():
        yield from _port_faults(api, port, last.name, networks_of(chain, last, cloud)[1])
    yield from _overlaps(api, placement, cloud)


def _port_faults(api: Api, port: str, function: str, network: Network | None) -> Iterator[str]:
    """`port` sends traffic straight to the function's port on `network`."""
    found = _ports(api, name=port) or _ports(api, id=port)
    if not found:
        yield f"Neutron has no port {port!r}"
    elif len(found) > 1:
        yield f"Neutron has {len(found)} ports named {port!r}, so give its id"
    elif not found[0].get("binding:host_id"):
        yield f"the port {port} is bound to no host, so its traffic cannot be steered"
    elif network and found[0]["network_id"] != network.id:
        yield (
            f"the port {port} is not in {network.name or network.id}, where {function} is, "
            "and networking-sfc cannot steer from one subnet to another"
        )


def _ports(api: Api, **query: str) -> list[Json]:
    return list(api.items("network", "/ports", "ports", **query))


def _overlaps(api: Api, placement: Placement, cloud: Cloud) -> Iterator[str]:
    running = cloud.deployed.get(Owner.of(placement.key))
    wanted = [properties(classifier) for classifier in classifiers_of(placement.chain)]
    if not wanted:
        return
    own = {resource.physical_id for resource in running.stack.resources.values()} if running else ()
    for other in api.items("network", "/sfc/flow_classifiers", "flow_classifiers"):
        if other["id"] not in own and any(overlap(other, classifier) for classifier in wanted):
            yield (
                f"its traffic overlaps that of the flow classifier {other['name'] or other['id']}, "
                "which networking-sfc refuses, so narrow one of them"
            )
