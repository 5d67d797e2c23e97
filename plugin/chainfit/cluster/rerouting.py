"""Stored paths go stale when an instance moves or the topology changes. This renews them."""

from dataclasses import replace

from chainfit.cluster.network import Network
from chainfit.cluster.routing import Router
from chainfit.model.placement import Link, Placement


def ends_of(link: Link, host_of: dict[str, str]) -> tuple[str, str]:
    """Where a link must begin and end now. Ingress and egress stay where they were."""
    return host_of.get(link.source, link.path[0]), host_of.get(link.target, link.path[-1])


def reroute(placement: Placement, network: Network) -> Placement:
    """The traffic flows whether or not there is room, so a full path is better than none."""
    host_of = {instance.name: instance.host for instance in placement.instances}
    links = []
    for link in placement.links:
        a, b = ends_of(link, host_of)
        if (link.path[0], link.path[-1]) != (a, b) or not network.has_path(link.path):
            path = None
            if a in network.index and b in network.index:
                router, ends = Router(network), (network.index[a], network.index[b])
                path = router.path(*ends, link.bps) or router.path(*ends, 0)
            link = link._replace(path=path or (a,))
        links.append(link)
    return placement if tuple(links) == placement.links else replace(placement, links=tuple(links))
