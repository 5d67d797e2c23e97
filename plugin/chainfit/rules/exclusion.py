"""The exclusion rule: two copies of an instance never hold what only one may have.

An old and a new copy would share a static address, or wait for each other's volume. So the old one
stops first if its `updateStrategy` allows that, and otherwise the change is refused.
"""

from collections.abc import Iterator

from chainfit.cluster.ledger import Ledger
from chainfit.model.change import Change, Step
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.rules.mobility import is_on_failed_host


def applies(ledger: Ledger, placement: Placement) -> bool:
    """Whether a change to this placement could break the rule. It spares most chains a diff."""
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
