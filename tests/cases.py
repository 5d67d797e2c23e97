"""Small random clusters and chains that mix every feature, the same for the same seed."""

from dataclasses import replace
from itertools import combinations
from random import Random

from chainfit import Settings
from chainfit.model.platform import Platform
from chainfit.planner import Planner
from tests.builders import chain, cluster, function, host, link

SURGING = Platform("surging", changes="surge", rentals=False, moves_keep_state=False)
COARSE = Platform(
    "coarse", cpu_step=1000, lanes=False, layers=False, rentals=False, changes="replace"
)
NAMES = ("fw", "ids", "nat", "vpn")


def some(chance, probability, **fields):
    return fields if chance.random() < probability else {}


def random_cluster(chance, hosts=None, platform=None):
    count = hosts or chance.randint(3, 6)
    entries = [
        host(
            f"h{i}",
            chance.choice([2, 4, 6]),
            capacity={"memory": f"{chance.randint(2, 8)}Gi"},
            used={"cpu": f"{chance.randrange(0, 1600, 100)}m"},
            rack=f"r{i % 3}",
            **some(chance, 0.6, labels={"fast": "yes"}),
            **some(chance, 0.3, bandwidth=f"{chance.randint(1, 4)}00Mbps"),
            **some(chance, 0.15, maxInstances=chance.randint(1, 3)),
            **some(chance, 0.05, schedulable=False),
        )
        for i in range(count)
    ]
    names = [entry["name"] for entry in entries]
    spec = some(chance, 0.4, multicast=True) | some(chance, 0.15, cpuStep="500m")
    if chance.random() < 0.35:
        spec["racks"] = [
            {"name": f"r{i}", "uplink": f"{chance.randint(1, 5)}00Mbps"}
            | some(chance, 0.6, price=chance.randint(1, 9) / 100, delay="1ms")
            for i in range(3)
        ]
    else:
        spec["links"] = _random_links(chance, [*names, "switch"])
    if chance.random() < 0.4:
        spec["offers"] = [
            {"host": name, "image": f"example.com/{image}:1", "price": chance.randint(1, 9) / 100}
            | some(chance, 0.5, bandwidth=f"{chance.choice([60, 120, 300])}Mbps")
            for name in names
            for image in (*NAMES, "merger")
            if chance.random() < 0.25
        ]
    return cluster(*entries, platform=platform, **spec)


def _random_links(chance, nodes):
    pairs = {(nodes[chance.randrange(i)], nodes[i]) for i in range(1, len(nodes))}
    pairs |= {pair for pair in combinations(nodes, 2) if chance.random() < 0.25}
    return [
        link(
            *pair,
            bandwidth=f"{chance.randint(6, 40)}0Mbps",
            delay=f"{chance.randint(1, 20)}00us",
            price=chance.randint(1, 9) / 100,
            **chance.choice([{}, {"duplex": "half"}, {"reverseBandwidth": "100Mbps"}]),
        )
        for pair in sorted(pairs)
    ]


def _random_function(chance, name, earlier, splitting):
    size = chance.choice(
        [{"cpu": f"{chance.randrange(200, 3600, 100)}m"}] * 3 + [{"packetTime": "90us"}]
    )
    return function(
        name,
        **size,
        licenceCost=chance.choice([0, 2, 5]),
        **some(chance, 0.4 * splitting, maxInstances=chance.randint(2, 3)),
        **some(chance, 0.4, perInstance={"memory": f"{chance.randint(1, 3)}Gi"}),
        **some(chance, 0.5, trafficRatio=chance.choice([0.5, 0.8, 1.25])),
        **some(chance, 0.1, bandwidth="70Mbps"),
        **some(chance, 0.15, hostSelector={"fast": "yes"}),
        **some(chance, 0.3, shared=True),
        **some(chance, 0.3, stateful=True),
        **some(chance, 0.4, delay="1ms"),
        **some(chance, 0.2 * bool(earlier), after=earlier[:1]),
        **some(chance, 0.4 * bool(earlier), parallelWith=earlier),
    )


def random_chain(chance, name, snapshot, most_functions=3, splitting=True):
    names = chance.sample(NAMES, chance.randint(2, most_functions))
    places = [*snapshot.substrate.host_named, "r0"]
    exits = [
        {"at": chance.sample(places, chance.randint(1, 2))} for _ in range(chance.choice([1, 1, 2]))
    ]
    return chain(
        name,
        *(_random_function(chance, own, names[:i], splitting) for i, own in enumerate(names)),
        bandwidth=f"{chance.randint(4, 12)}0Mbps",
        **some(chance, 0.4, order="flexible"),
        **some(chance, 0.3, spread=chance.choice(["host", "host", "rack"])),
        **some(chance, 0.5, balancer={"image": "example.com/lb:1"}),
        **some(chance, 0.6, merger={"image": "example.com/merger:1", "cpu": "100m"}),
        **some(chance, 0.6, ingress={"at": chance.sample(places, chance.randint(1, 2))}),
        **some(chance, 0.6, egress=exits),
        **some(chance, 0.3, revenue=40),
        **some(chance, 0.25, maxHops=chance.randint(2, 7)),
        **some(chance, 0.25, maxDelay=f"{chance.randint(3, 8)}ms"),
    )


def lightly_used(seed, hosts=40, platform=None, largest=3000):
    """A full cluster of which most chains have left."""
    chance = Random(seed)
    entries = [host(f"h{i}", 8, rack=f"r{i // 10}", bandwidth="10Gbps") for i in range(hosts)]
    planner = Planner(cluster(*entries, platform=platform), Settings(), explain=False)
    for number in range(hosts * 8000 // largest):
        sizes = (chance.randrange(largest // 10, largest, 10) for _ in range(chance.randint(2, 4)))
        planner.place(
            chain(f"c{number}", *(function(f"f{i}", f"{cpu}m") for i, cpu in enumerate(sizes)))
        )
    full = planner.snapshot()
    return replace(full, chains=tuple(p for p in full.chains if chance.random() < 0.3))
