"""Which instances of a running chain cannot stay where they are."""

from chainfit.cluster.ledger import Ledger
from chainfit.model.chain import ChainSpec
from chainfit.model.eligibility import host_filter
from chainfit.model.placement import Instance, Placement
from chainfit.model.settings import Settings


def lost_instances(placement: Placement, ledger: Ledger, settings: Settings) -> frozenset[str]:
    automatic = settings.failover == "auto" and ledger.platform.safe_failover
    failover = automatic or settings.failover == "always"
    spec = placement.chain.spec
    return frozenset(
        instance.name
        for instance in placement.instances
        if _is_lost(instance, spec, ledger, failover)
        or (
            instance.rented
            and (instance.host, instance.workload(spec).image) not in ledger.offer_free
        )
    )


def _is_lost(instance: Instance, spec: ChainSpec, ledger: Ledger, failover: bool) -> bool:
    host = ledger.index.get(instance.host)
    if host is None or ledger.hosts[host].down:
        return failover or instance.state == "missing"
    if instance.state not in ("waiting", "missing"):
        return False
    # It holds nothing yet, and will never start if the room it was promised has gone.
    needs = ledger.with_slot(instance.resources)
    overfull = any(amount and ledger.free(resource)[host] < 0 for resource, amount in needs.items())
    welcome = ledger.admitted(host_filter(spec, instance.workload(spec)))[host]
    return overfull or not (welcome and ledger.schedulable[host])
