"""SFC-GT, as published: instance counts from φ alone, then the greedy embedder.

The counts come from dynamic programming along the chain, in `shaping.transformation`.
"""

from chainfit.embedding.policies.baseline import Baseline
from chainfit.embedding.request import Request
from chainfit.model.chain import Function
from chainfit.model.quantity import CPU
from chainfit.rules import capacity
from chainfit.shaping.shape import Counts
from chainfit.shaping.traffic import Composition, forwarding_cpu, traffic_through
from chainfit.shaping.transformation import Splittable, transform


class SfcGt(Baseline):
    splits = True

    def counts(self, request: Request, composition: Composition) -> Counts:
        spec = request.chain.spec
        balancer = request.shaper.balancer
        inbound = traffic_through(spec, composition).inbound
        demands = request.shaper.demands(composition)
        functions = [
            Splittable(
                _fewest_a_host_could_hold(request, function, cpu),
                function.most_instances,
                function.stateful,
                forwarding_cpu(spec, balancer, inbound[function.name]) if balancer else 0,
            )
            for function, cpu in demands
        ]
        phi = request.ledger.phi(request.settings.scarce_band)
        counts = transform(functions, phi, request.settings.sfc_gt)
        return {f.name: count for (f, _), count in zip(demands, counts, strict=True)}


def _fewest_a_host_could_hold(request: Request, function: Function, cpu: int) -> int:
    """The objective ignores demand, and would leave whole a function larger than any host."""
    ledger = request.ledger
    hosts = request.hosts_for(function)
    for count in range(function.min_instances, function.most_instances):
        each = request.shaper.size(function, cpu, count)
        if each is None:
            continue
        allowed = capacity.allowing_size(ledger, each, hosts)
        if (allowed & (ledger.capacity(CPU) >= each[CPU])).any():
            return count
    return function.most_instances
