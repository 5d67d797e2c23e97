"""How close `adaptive` comes to `exact` on small cases that mix every feature.

python -m tests.benchmarks.optimality [CASES [FIRST_SEED]]
"""

import sys
from random import Random
from statistics import fmean

from chainfit import plan
from tests.builders import decide
from tests.cases import random_chain, random_cluster


def compare(seed):
    """Both policies' decisions on a cluster that already runs up to two chains."""
    chance = Random(seed)
    empty = random_cluster(chance)
    earlier = [random_chain(chance, f"earlier-{i}", empty) for i in range(chance.randint(0, 2))]
    snapshot, wanted = plan(empty, earlier).after, random_chain(chance, "wanted", empty)
    thorough = {"exact": {"timeLimit": "60s", "maxShapes": 1000}}
    return decide(snapshot, wanted), decide(snapshot, wanted, policy="exact", **thorough)


def main(cases=300, first_seed=0):
    pairs = {seed: compare(seed) for seed in range(first_seed, first_seed + cases)}
    possible = {seed: pair for seed, pair in pairs.items() if pair[1].placement}
    costs = {
        seed: (a.figures.cost, e.figures.cost) for seed, (a, e) in possible.items() if a.placement
    }
    ours, best = (fmean(pair[side] for pair in costs.values()) for side in (0, 1))
    dearer = {
        seed: round(a / e - 1, 3) if e else "not free"
        for seed, (a, e) in costs.items()
        if a > e + 1e-6
    }
    print(f"{cases} cases; exact places {len(possible)}", end=" ")
    print(f"and proves {sum(e.proof.optimal for _, e in possible.values())} optimal")
    print(f"adaptive places {len(costs)} of those ({len(costs) / len(possible):.1%})", end=" ")
    print(f"at a mean cost {ours / best - 1:.2%} above the optimum")
    print(f"missed, by seed: {sorted(possible.keys() - costs.keys())}; dearer: {dearer}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
