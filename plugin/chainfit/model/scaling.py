"""A chain at another size than its author declared.

The resized chain is what the planner sees and what the platform stores. So the size outlives the
controller, and the declaration is never written to.
"""

from typing import Any

from chainfit.model.chain import Function, ServiceChain
from chainfit.model.quantity import LARGEST


def scaled_to(declared: ServiceChain, bandwidth: int) -> ServiceChain:
    """The chain for this traffic. Its stated CPU and bandwidths change in proportion."""
    spec = declared.spec
    assert spec.autoscale is not None

    def in_proportion(amount: int | None) -> int | None:
        if amount is None:
            return None
        return min(-(-amount * bandwidth // spec.bandwidth), LARGEST)

    def resized(function: Function) -> dict[str, Any]:
        return {"cpu": in_proportion(function.cpu), "bandwidth": in_proportion(function.bandwidth)}

    return declared.with_functions(resized).with_spec(
        bandwidth=bandwidth,
        return_bandwidth=in_proportion(spec.return_bandwidth),
        autoscale=spec.autoscale.model_copy(update={"scaled_from": spec.bandwidth}),
    )


def at_running_size(chain: ServiceChain, running: ServiceChain | None) -> ServiceChain:
    """A declared chain at the size that `autoscale` has given it, so that no edit undoes that."""
    autoscale = chain.spec.autoscale
    if autoscale is None or chain.spec.is_scaled:
        return chain
    if running is not None and running.spec.is_scaled:
        return scaled_to(chain, autoscale.within_range(running.spec.bandwidth))
    start = autoscale.within_range(chain.spec.bandwidth)
    return chain if start == chain.spec.bandwidth else scaled_to(chain, start)
