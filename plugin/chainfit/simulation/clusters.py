"""Draws the cluster of a scenario."""

from dataclasses import replace
from random import Random
from typing import Any

from chainfit.errors import InputError
from chainfit.model.document import API_VERSION
from chainfit.model.substrate import Substrate
from chainfit.simulation.draws import BadDraw, Drawer
from chainfit.simulation.scenario import ClusterRecipe

AT = ("spec", "cluster")
FIBRE_NS_PER_KM = 5000

Edges = dict[tuple[str, str], dict[str, Any]]


def inventory_from(recipe: ClusterRecipe, chance: Random) -> dict[str, Any]:
    drawer = Drawer(chance)

    def drawn(template: Any, *field: str) -> dict[str, Any]:
        value = drawer.draw(template or {}, (*AT, *field))
        if not isinstance(value, dict):
            raise BadDraw((*AT, *field), "must give a mapping of fields")
        return value

    names = [f"host-{i}" for i in range(recipe.hosts or 0)]
    edges = Edges()
    if recipe.topohub:
        names, edges = _real_network(recipe.topohub)
    elif recipe.degree:
        edges = _random_network(names, recipe.degree, chance)
    hosts = [{**drawn(recipe.host, "host"), "name": name} for name in names]
    for i, host in enumerate(hosts if recipe.hosts_per_rack else ()):
        host["rack"] = f"rack-{i // (recipe.hosts_per_rack or 1)}"
    racks = dict.fromkeys(host["rack"] for host in hosts) if recipe.hosts_per_rack else {}
    spec = {
        "hosts": hosts,
        "racks": [{**drawn(recipe.rack, "rack"), "name": name} for name in racks],
        "links": [
            known | drawn(recipe.link, "link") | {"between": list(ends)}
            for ends, known in edges.items()
        ],
        "multicast": recipe.multicast,
    }
    if offers := recipe.offers:
        spec["offers"] = [
            {**drawn(offers.offer, "offers", "offer"), "host": name, "image": image}
            for image in offers.images
            for name in chance.sample(names, round(offers.share * len(names)))
        ]
    return {"apiVersion": API_VERSION, "kind": "Inventory", "spec": spec}


def _random_network(names: list[str], degree: float, chance: Random) -> Edges:
    """A random tree, so that it is connected, and then random links up to the mean degree."""
    size = len(names)
    pairs = {(chance.randrange(i), i) for i in range(1, size)}
    while len(pairs) < min(degree * size, size * (size - 1)) // 2:
        a, b = sorted(chance.sample(range(size), 2))
        pairs.add((a, b))
    return {(names[a], names[b]): {} for a, b in sorted(pairs)}


def _real_network(key: str) -> tuple[list[str], Edges]:
    try:
        import topohub
    except ImportError:
        raise InputError(
            "this scenario needs topohub; install chainfit's `topologies` extra"
        ) from None
    try:
        graph = topohub.get(key)
    except (KeyError, ValueError, OSError):
        raise BadDraw((*AT, "topohub"), "is no network of topohub; try sndlib/germany50") from None
    labels = [str(node.get("name") or node["id"]) for node in graph["nodes"]]
    name_of = {
        node["id"]: label if labels.count(label) == 1 else f"{label}-{node['id']}"
        for node, label in zip(graph["nodes"], labels, strict=True)
    }
    edges = {
        (name_of[edge["source"]], name_of[edge["target"]]): {
            "delay": f"{round(edge['dist'] * FIBRE_NS_PER_KM)}ns"
        }
        for edge in graph["edges"]
    }
    return list(name_of.values()), edges


def with_links_scaled(substrate: Substrate, factor: float) -> Substrate:
    def scaled(bps: int | None) -> int | None:
        return None if bps is None else round(bps * factor)

    return replace(
        substrate,
        hosts=tuple(replace(host, bandwidth=scaled(host.bandwidth)) for host in substrate.hosts),
        racks=tuple(replace(rack, uplink=scaled(rack.uplink)) for rack in substrate.racks),
        wires=tuple(
            replace(w, forward=scaled(w.forward), reverse=scaled(w.reverse))
            for w in substrate.wires
        ),
    )
