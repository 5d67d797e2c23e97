"""The cost, delay and hops of a placement."""

from chainfit.cluster.ledger import Ledger, inbound_of
from chainfit.cluster.network import Network
from chainfit.model.placement import Placement
from chainfit.model.plan import Figures
from chainfit.model.quantity import MBPS
from chainfit.rules.limits import delay_and_hops


def link_cost(placement: Placement, network: Network) -> float:
    if not network.priced:
        return 0.0
    return sum(arc.price * bps for arc, bps in network.crossings(placement.links)) / MBPS


def figures_of(placement: Placement, ledger: Ledger) -> Figures:
    """To be asked before the placement is booked: only new instances need a licence."""
    spec = placement.chain.spec
    cost = link_cost(placement, ledger.network)
    if ledger.offer_free or any(
        w and w.licence_cost for w in (*spec.functions, spec.balancer, spec.merger)
    ):
        previous = ledger.running.get(placement.key)
        licensed = {i.name for i in previous.instances if not i.rented} if previous else set()
        for instance in placement.instances:
            workload = instance.workload(spec)
            if instance.rented:
                offer = ledger.substrate.offer_at.get((instance.host, workload.image))
                cost += offer.price * inbound_of(placement, instance) / MBPS if offer else 0
            elif not (
                instance.name in licensed
                or (placement.key.namespace, instance.name) in ledger.pools
            ):
                cost += workload.licence_cost
    return Figures(cost, *delay_and_hops(placement, ledger.network))
