"""The exclusion rule: what only one instance may have, such as an address, never goes to two.

An old and a new copy would share a static address, or wait for each other's volume. So the old one
stops first if its `updateStrategy` allows that, and otherwise the change is refused. A chain is
also refused what another chain has, even if that one is only planned so far.
"""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

from chainfit.cluster.ledger import Ledger
from chainfit.model.chain import ChainKey, Function, ServiceChain
from chainfit.model.change import Change, Step
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.rules.mobility import is_on_failed_host

_Holdings = dict[str, Function]
_KNOWN: WeakKeyDictionary[Ledger, dict[ChainKey, tuple[ServiceChain, _Holdings]]] = (
    WeakKeyDictionary()
)
"""What the running chains hold. A platform builds a whole pod to tell, which is slow."""


def _holdings(ledger: Ledger, chain: ServiceChain) -> _Holdings:
    exclusive = ledger.platform.exclusive
    return {held: f for f in chain.spec.functions for held in exclusive(chain, f, False)}


def _holdings_of_running(ledger: Ledger, key: ChainKey) -> _Holdings:
    known = _KNOWN.setdefault(ledger, {})
    chain = ledger.running[key].chain
    if key not in known or known[key][0] is not chain:
        known[key] = chain, _holdings(ledger, chain)
    return known[key][1]


def held_by_another(ledger: Ledger, chain: ServiceChain) -> str | None:
    """If the chain newly asks for what another has. One shared instance may hold it for both."""
    wanted = _holdings(ledger, chain)
    if wanted and chain.key in ledger.running:
        own = _holdings_of_running(ledger, chain.key)
        wanted = {held: function for held, function in wanted.items() if held not in own}
    for key in ledger.running if wanted else ():
        for held, theirs in _holdings_of_running(ledger, key).items():
            if ours := wanted.get(held):
                alike = (key.namespace, theirs.name) == (chain.key.namespace, ours.name)
                if not (alike and ours.shared and theirs.shared):
                    return f"{ours.name} needs {held}, which the chain {key} has"
    return None


def applies(ledger: Ledger, placement: Placement) -> bool:
    """Whether a change to this placement could overlap two copies. It spares most chains a diff."""
    chain = placement.chain
    return chain.key in ledger.running and any(
        ledger.platform.exclusive(chain, function, True) for function in chain.spec.functions
    )


def without_overlap(ledger: Ledger, change: Change) -> Change | Rejection:
    assert change.after is not None
    spec = change.after.chain.spec
    overlapping = list(_overlapping(ledger, change))
    for step, held in overlapping:
        if not spec.may_recreate(step.instance.workload(spec)):
            return Rejection(
                "platform",
                f"the old and the new copy of {step.instance.name} cannot both have {held}",
                "set updateStrategy: recreate, which stops the old one first",
            )
    return change.stopping_first([step for step, _ in overlapping])


def _overlapping(ledger: Ledger, change: Change) -> Iterator[tuple[Step, str]]:
    for step in change.of("restart", "move"):
        old = step.before
        assert old is not None
        assert change.after is not None
        if change.before is None or old.role != "function" or old.shared:
            continue
        if old.state in ("waiting", "missing") or is_on_failed_host(ledger, old):
            continue
        was, now = (
            change.platform.exclusive(
                chain, chain.spec.function(old.function), step.action == "move"
            )
            for chain in (change.before.chain, change.after.chain)
        )
        if both := was & now:
            yield step, min(both)
