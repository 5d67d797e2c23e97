"""Chains that select the same traffic."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import permutations

from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.traffic import Traffic


def conflicts(chains: Iterable[ServiceChain]) -> dict[ChainKey, str]:
    """A sentence for each chain that takes some of the same packets as another."""
    by_namespace: dict[str, list[tuple[ChainKey, Traffic]]] = defaultdict(list)
    for chain in chains:
        if chain.spec.kubernetes and chain.spec.kubernetes.traffic:
            by_namespace[chain.key.namespace].append((chain.key, chain.spec.kubernetes.traffic))
    rivals: dict[ChainKey, list[str]] = defaultdict(list)
    for neighbours in by_namespace.values():
        for (key, traffic), (other, other_traffic) in permutations(neighbours, 2):
            if traffic.overlaps(other_traffic):
                rivals[key].append(other.name)
    return {
        key: f"conflict: it selects the same traffic as {', '.join(sorted(names))}; "
        "narrow kubernetes.traffic of one of them"
        for key, names in rivals.items()
    }
