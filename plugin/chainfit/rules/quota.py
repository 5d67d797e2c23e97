"""The quota rule: a namespace must have room for new copies while the old ones still run."""

from collections import Counter

from chainfit.cluster.ledger import Ledger
from chainfit.model.change import Change, Step
from chainfit.model.placement import Instance, Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import show_amount


def _usage(change: Change, placement: Placement | None, instance: Instance | None) -> Counter[str]:
    if placement is None or instance is None or instance.rented:
        return Counter()
    workload = instance.workload(placement.chain.spec)
    return Counter(change.platform.quota_usage(placement.chain, workload, instance.resources))


def _old_usage(change: Change, step: Step) -> Counter[str]:
    """A shared instance may be new to this chain, and is then described by the new placement."""
    joins = step.before and step.before.shared and step.after
    return _usage(change, change.after if joins else change.before, step.before)


def usage_afterwards(change: Change) -> Counter[str]:
    """How much more the namespace uses once the change is done. Amounts may be negative."""
    usage = Counter[str]()
    for step in change.steps:
        usage.update(_usage(change, change.after, step.after))
        usage.subtract(_old_usage(change, step))
    return usage


def usage_meanwhile(change: Change) -> Counter[str]:
    """How much more the namespace uses at the height of the change."""
    if change.platform.changes == "in-place":
        return usage_afterwards(change)
    usage = Counter[str]()
    for step in change.steps:
        needed = _usage(change, change.after, step.after)
        if step.stops_first or step.action == "keep":
            needed -= _old_usage(change, step)
        usage += needed
    return usage


def within_quota(ledger: Ledger, change: Change) -> Change | Rejection:
    """The change, with as few instances stopping first as the quotas need and the chain allows."""
    assert change.after is not None
    spec = change.after.chain.spec
    replaced = [step for step in change.of("restart", "move") if not step.instance.shared]
    for step in replaced:
        if _shortfall(ledger, change) and spec.may_recreate(step.instance.workload(spec)):
            change = change.stopping_first([step])
    reason = _shortfall(ledger, change)
    if reason is None:
        return change
    if replaced and not _shortfall(ledger, change.stopping_first(replaced)):
        remedy = "it fits with updateStrategy: recreate, which stops an instance first"
        return Rejection("quota", f"{reason} while the old copies still run", remedy)
    return Rejection("quota", reason, "raise the quota, or ask for less")


def _shortfall(ledger: Ledger, change: Change) -> str | None:
    """What a quota lacks for the change, or None if all allow it."""
    assert change.after is not None
    quotas = ledger.quotas.get(change.after.key.namespace, ())
    needed = usage_meanwhile(change) if quotas else Counter[str]()
    for quota in quotas:
        for name, free in quota.free.items():
            if needed[name] > max(free, 0):
                resource = name.removeprefix("limits.").removeprefix("requests.")
                return (
                    f"it needs {show_amount(resource, needed[name])} more {name}, and the quota "
                    f"{quota.name} has {show_amount(resource, max(free, 0))} free"
                )
    return None
