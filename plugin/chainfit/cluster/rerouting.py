"""Stored paths go stale when an instance moves or the topology changes. This renews them."""

from collections.abc import Mapping
from dataclasses import replace

from chainfit.cluster.network import Network, Path
from chainfit.cluster.routing import Lengths, Router
from chainfit.model.placement import Link, Placement


def ends_of(link: Link, host_of: Mapping[str, str]) -> tuple[str, str]:
    """Where a link must begin and end now. Ingress and egress stay where they were."""
    return host_of.get(link.source, link.path[0]), host_of.get(link.target, link.path[-1])


def reroute(
    placement: Placement, network: Network, lengths: Lengths | None = None, booked: bool = False
) -> Placement:
    """Gives each stale link the shortest path with room. `booked` says the stale ones hold some.

    Traffic flows whether or not there is room, so a full path is better than none. A link whose
    ends are cut off from each other is left with only its first host.
    """
    host_of = {instance.name: instance.host for instance in placement.instances}
    links = list(placement.links)
    stale = {
        i: ends
        for i, link in enumerate(links)
        if (ends := ends_of(link, host_of)) != (link.path[0], link.path[-1])
        or not (booked or network.has_path(link.path))
    }
    if not stale:
        return placement
    # Counted against the free bandwidth, so that two new paths do not both take the same room.
    taken: dict[int, int] = {}
    if booked and not network.is_tree:
        for arc, bps in network.crossings(links[i] for i in stale):
            taken[arc.channel] = taken.get(arc.channel, 0) - bps
    for i, (a, b) in stale.items():
        links[i] = links[i]._replace(path=_path(Router(network, lengths), a, b, links[i], taken))
        for arc, bps in () if network.is_tree else network.crossings([links[i]]):
            taken[arc.channel] = taken.get(arc.channel, 0) + bps
    return replace(placement, links=tuple(links))


def _path(router: Router, a: str, b: str, link: Link, taken: Mapping[int, int]) -> Path:
    index = router.network.index
    if a not in index or b not in index:
        return (a,)
    with_room = router.detour(index[a], index[b], link.bps, taken, reply=link.reply)
    return with_room or router.path(index[a], index[b], 0) or (a,)
