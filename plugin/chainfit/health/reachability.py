"""Which instances of a chain still lie on a way from its start to its end.

Counting the working instances of each function is not enough. With lanes, an instance has one
sender and one receiver, so two losses in different lanes can stop all traffic. A chain is a
directed acyclic graph whose links are stored in order, so one pass forwards finds what traffic
reaches, and one pass backwards what it can leave. The cost is linear in the links.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from chainfit.model.placement import Instance, Link, Placement


def is_tap(placement: Placement, instance: Instance) -> bool:
    """Whether the instance, a balancer included, only handles copies of the traffic."""
    function = placement.chain.spec.function(instance.function)
    return instance.role != "merger" and function.is_tap


def carrying(placement: Placement, broken: Collection[str], cut: Collection[Link]) -> set[str]:
    """The instances that traffic still passes, without the `broken` ones and the `cut` links."""
    instances = placement.instances
    # Instances of one function can stand in for each other, and so can the egress points.
    group_of = {instance.name: (instance.role, instance.function) for instance in instances}
    taps = {instance.name for instance in instances if is_tap(placement, instance)}

    def cut_off(hops: Iterable[tuple[str, str, Link]], useless: set[str]) -> set[str]:
        """`useless`, and all that have lost every neighbour of some group."""
        neighbours: dict[str, dict[object, bool]] = defaultdict(dict)
        for neighbour, name, link in hops:
            works = neighbour not in useless and link not in cut
            works = works and all(neighbours[neighbour].values())
            group = group_of.get(neighbour)
            neighbours[name][group] = neighbours[name].get(group, False) or works
        return useless | {name for name, groups in neighbours.items() if not all(groups.values())}

    # The chain's own traffic does not depend on a tap, so links to and from one bind only the tap.
    forwards = (
        (link.source, link.target, link)
        for link in placement.links
        if link.source not in taps or link.target in taps
    )
    backwards = (
        (link.target, link.source, link)
        for link in reversed(placement.links)
        if link.target not in taps or link.source in taps
    )
    unreached = cut_off(forwards, set(broken))
    return group_of.keys() - cut_off(backwards, unreached)
