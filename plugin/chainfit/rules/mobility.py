"""Which running instances must leave their host, and which may not.

These are the failover guard, `doNotMove`, the platform's holds, and the guard on state.
"""

from typing import Literal

from chainfit.cluster.ledger import Ledger
from chainfit.model.chain import ChainSpec
from chainfit.model.change import loses_state
from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform
from chainfit.model.settings import Settings
from chainfit.rules import capacity
from chainfit.rules.eligibility import eligible_hosts


def is_on_failed_host(ledger: Ledger, instance: Instance) -> bool:
    return instance.host in ledger.network.down or instance.host not in ledger.index


def is_fenced(ledger: Ledger, settings: Settings, instance: Instance) -> bool:
    """Its host has failed but may only be cut off, so the failover guard allows no second copy."""
    automatic = settings.failover == "auto" and ledger.platform.safe_failover
    if automatic or settings.failover == "always" or instance.state == "missing":
        return False
    return is_on_failed_host(ledger, instance)


def why_fenced(instance: Instance) -> str:
    return f"{instance.name} is on the failed host {instance.host} and may still be running"


def lost_instances(ledger: Ledger, settings: Settings, placement: Placement) -> frozenset[str]:
    """Those that do not run, and never will where they are."""
    return frozenset(
        instance.name
        for instance in placement.instances
        if _is_lost(ledger, placement, instance) and not is_fenced(ledger, settings, instance)
    )


def _is_lost(ledger: Ledger, placement: Placement, instance: Instance) -> bool:
    if is_on_failed_host(ledger, instance):
        return True
    chain = placement.chain
    if instance.rented:
        return (instance.host, instance.workload(chain.spec).image) not in ledger.offer_free
    if instance.state not in ("waiting", "missing"):
        return False
    # It holds nothing yet, and will never start if the room that was planned for it has gone.
    host = ledger.index[instance.host]
    welcome = eligible_hosts(ledger, chain, instance.workload(chain.spec), ledger.schedulable)
    return not welcome[host] or capacity.is_overfull(ledger, host, instance.resources)


def is_pinned(spec: ChainSpec, function: str) -> bool:
    return spec.do_not_move or spec.function(function).do_not_move


def guards_state(
    placement: Placement,
    instance: Instance,
    platform: Platform,
    how: Literal["migrate", "replace", "stop"],
) -> bool:
    """Whether that would lose the instance's state, which its owner has not allowed."""
    loses = loses_state(placement, instance, platform, how)
    return loses and not placement.chain.spec.function(instance.function).allow_state_loss


def why_immovable(placement: Placement, instance: Instance, platform: Platform) -> str | None:
    """Why a running instance may not be migrated, as a clause that follows its name."""
    if instance.rented:
        return "is rented there"
    if instance.hold:
        return f"is held: {instance.hold}"
    if is_pinned(placement.chain.spec, instance.function):
        return "is marked doNotMove"
    if guards_state(placement, instance, platform, "migrate"):
        return "is stateful and would lose its state (allowStateLoss permits that)"
    if not placement.ready:
        return "belongs to a chain that is not fully running"
    return None
