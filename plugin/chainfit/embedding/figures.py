"""The cost, delay and hops of a placement."""

from chainfit.cluster.ledger import Ledger, inbound_of
from chainfit.cluster.network import Network
from chainfit.model.placement import Placement
from chainfit.model.plan import Figures
from chainfit.model.quantity import MBPS


def longest_branch(placement: Placement, network: Network) -> tuple[int, int]:
    """Delay and hops, each over the branch where it is greatest."""
    spec = placement.chain.spec
    latency = {function.name: function.latency for function in spec.functions}
    own = {
        i.name: latency[i.function] if i.role == "function" else i.workload(spec).latency
        for i in placement.instances
    }
    delay, hops = dict(own), dict.fromkeys(own, 0)
    timed = network.has_delay or any(own.values())
    for source, target, _, path, *_ in placement.links:
        hops[target] = max(hops.get(target, 0), hops.get(source, 0) + len(path) - 1)
        if timed:
            travel = sum(network.arcs[arc].delay for arc in network.arcs_of(path))
            done = delay.get(source, 0) + travel + own.get(target, 0)
            delay[target] = max(delay.get(target, 0), done)
    return max(delay.values()), max(hops.values())


def figures_of(placement: Placement, ledger: Ledger) -> Figures:
    """To be asked before the placement is booked: only new instances need a licence."""
    spec, network, cost = placement.chain.spec, ledger.network, 0.0
    if network.priced:
        cost = sum(arc.price * bps for arc, bps in network.crossings(placement.links)) / MBPS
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
    return Figures(cost, *longest_branch(placement, network))
