"""How tightly consolidation packs 40 hosts, and how long it plans for 5,000.

python -m tests.benchmarks.consolidation
"""

import math
import time
from dataclasses import replace
from random import Random

from chainfit import consolidate, plan
from chainfit.cluster.ledger import Ledger
from chainfit.cluster.rerouting import reroute
from tests.builders import chain, cluster, function, host, settings
from tests.cases import lightly_used


def packing(seeds=100):
    ratios, shares = [], []
    for seed in range(seeds):
        snapshot, moves = lightly_used(seed, largest=[1500, 3000, 4000, 5000][seed % 4]), 0
        while (result := consolidate(snapshot)).migrations:
            snapshot, moves = result.after, moves + len(result.migrations)
        instances = [instance for _, instance in snapshot.instances()]
        fewest = math.ceil(sum(i.resources["cpu"] for i in instances) / 8000)
        ratios.append(len({i.host for i in instances}) / fewest)
        shares.append(moves / len(instances))
    print(
        f"40 hosts, {seeds} seeds: {sum(ratios) / seeds:.3f} times the fewest hosts, at worst",
        end=" ",
    )
    print(f"{max(ratios):.3f}, and over 1.15 on {sum(r > 1.15 for r in ratios)}", end="; ")
    print(f"at most {max(shares):.2f} moves an instance")


def scattered(hosts=5000, chains=5000):
    """Four instances a chain, each on a host drawn at random."""
    chance = Random(1)
    empty = cluster(
        *(
            host(f"h{i}", 16, capacity={"memory": "64Gi"}, rack=f"r{i // 20}", bandwidth="25Gbps")
            for i in range(hosts)
        )
    )
    sized = {"perInstance": {"memory": "1Gi"}}
    wanted = [
        chain(
            f"c{n}",
            *(function(f"f{i}", f"{chance.randint(200, 1500)}m", **sized) for i in range(4)),
        )
        for n in range(chains)
    ]
    network, placements = Ledger(empty).network, []
    for placement in plan(empty, wanted).placements:
        instances = tuple(
            i._replace(host=f"h{chance.randrange(hosts)}") for i in placement.instances
        )
        placements.append(reroute(replace(placement, instances=instances), network))
    return replace(empty, chains=tuple(placements))


def speed():
    snapshot = scattered()
    for budget in (100, 10**6):
        started = time.process_time()
        result = consolidate(snapshot, settings(consolidation={"maxMoves": budget}))
        print(
            f"5,000 hosts, 20,000 instances, budget {budget}:",
            f"{time.process_time() - started:.1f} s,",
            end=" ",
        )
        print(f"{len(result.migrations)} moves, {len(result.released_hosts)} hosts freed")


if __name__ == "__main__":
    packing()
    speed()
