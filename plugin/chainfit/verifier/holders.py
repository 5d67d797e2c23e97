"""Whether two new chains would both get what only one instance may have, such as an address.

The platform itself knows what running instances hold, and refuses that to a new chain.
"""

from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.platform import Platform
from chainfit.verifier.structure import Violation


class Holders:
    def __init__(self, platform: Platform) -> None:
        self._platform = platform
        self._held: dict[ChainKey, dict[str, object]] = {}
        """By chain and thing, the instance that has it. A shared one is the same in every chain."""

    def enter(self, chain: ServiceChain) -> None:
        wanted: dict[str, object] = {
            thing: (chain.key.namespace if function.shared else chain.key, function.name)
            for function in chain.spec.functions
            for thing in self._platform.exclusive(chain, function, False)
        }
        for thing, instance in wanted.items():
            for other, held in self._held.items():
                if held.get(thing, instance) != instance:
                    raise Violation(f"{other} has {thing} too")
        if wanted:
            self._held[chain.key] = wanted

    def leave(self, key: ChainKey) -> None:
        self._held.pop(key, None)
