"""What would make a rejected chain fit. Every remedy that is named has been tried."""

from collections.abc import Callable, Iterator
from functools import partial

from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.figures import longest_branch
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.chain import MAX_INSTANCES, MAX_INSTANCES_IN_ALL, Function, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, format_duration, show_amount, show_bandwidth
from chainfit.planner import obstacles

Trial = Callable[[ServiceChain], Placement | None]

BISECTIONS = 5


def find_remedy(request: Request, rejection: Rejection, rejected_by: Policy) -> Rejection:
    """The trials use the adaptive policy, and the remedy says so if another rejected the chain."""
    if rejection.remedy:
        return rejection
    trial, by_other = partial(obstacles.trial, request), not isinstance(rejected_by, Adaptive)
    if by_other and trial(request.chain):
        return rejection._replace(remedy="the adaptive policy places it")
    remedy = next(_remedies(request, rejection, trial), "")
    if remedy and by_other:
        remedy += " under the adaptive policy"
    return rejection._replace(remedy=remedy or _by_hand(rejection))


def _by_hand(rejection: Rejection) -> str:
    if rejection.cause == "hosts":
        return "it needs a schedulable host that matches its hostSelector and tolerations"
    return "it needs more room on the hosts or the network, or smaller demands"


def _remedies(request: Request, rejection: Rejection, trial: Trial) -> Iterator[str]:
    chain, spec = request.chain, request.chain.spec
    if rejection.cause == "hosts":
        return
    if spec.max_hops is not None or spec.max_delay is not None:
        yield from _looser_limits(request, trial)
    if rejection.cause == "cpu":
        finest = min(MAX_INSTANCES, MAX_INSTANCES_IN_ALL // len(spec.functions))
        finer = chain.with_functions(lambda f: {"max_instances": max(f.most_instances, finest)})
        if placement := trial(finer):
            counts = {f.name: (len(placement.instances_of(f.name)), f) for f in spec.functions}
            raised = [f"{n} on {name}" for name, (n, f) in counts.items() if n > f.most_instances]
            if raised:
                yield f"it fits with maxInstances: {', '.join(raised)}"
    if spec.spread != "none" and trial(chain.with_spec(spread="none")):
        yield "it fits with spread: none"
    if rejection.cause == "resources":
        yield from _smaller_instances(chain, trial)
        return
    if rejection.cause == "cpu" and (share := _largest_share(lambda s: trial(_with_cpu(chain, s)))):
        placement = trial(_with_cpu(chain, share))
        assert placement is not None
        total = sum(i.load or i.resources[CPU] for i in placement.instances if i.role == "function")
        yield f"it fits with {share:.0%} of each function's CPU ({show_amount(CPU, total)} in all)"
    if share := _largest_share(lambda s: trial(_with_traffic(chain, s))):
        yield f"it fits with {share:.0%} of its traffic ({show_bandwidth(spec.bandwidth * share)})"


def _smaller_instances(chain: ServiceChain, trial: Trial) -> Iterator[str]:
    for resource in sorted({r for function in chain.spec.functions for r in function.per_instance}):
        most = max(function.per_instance.get(resource, 0) for function in chain.spec.functions)
        share = _largest_share(partial(_fits_capped, chain, trial, resource, most))
        if cap := int(most * share):
            yield f"it fits with at most {show_amount(resource, cap)} {resource} for each instance"


def _fits_capped(chain: ServiceChain, trial: Trial, resource: str, most: int, share: float) -> bool:
    def capped(function: Function) -> dict[str, object]:
        amount = min(function.per_instance.get(resource, 0), int(most * share))
        return {"per_instance": function.per_instance | {resource: amount}}

    return trial(chain.with_functions(capped)) is not None


def _looser_limits(request: Request, trial: Trial) -> Iterator[str]:
    spec = request.chain.spec
    if placement := trial(request.chain.with_spec(max_hops=None, max_delay=None)):
        delay, hops = longest_branch(placement, request.ledger.network)
        needed = []
        if spec.max_hops is not None and hops > spec.max_hops:
            needed.append(f"maxHops: {hops}")
        if spec.max_delay is not None and delay > spec.max_delay:
            needed.append(f"maxDelay: {format_duration(delay)}")
        if needed:
            yield f"it fits with {' and '.join(needed)}"


def _largest_share(fits: Callable[[float], object]) -> float:
    low, high = 0, 100
    for _ in range(BISECTIONS):
        middle = (low + high) // 2
        low, high = (middle, high) if fits(middle / 100) else (low, middle)
    return low / 100


def _scaled(amount: int | None, share: float) -> int | None:
    return None if amount is None else int(amount * share)


def _with_cpu(chain: ServiceChain, share: float) -> ServiceChain:
    return chain.with_functions(
        lambda f: {"cpu": _scaled(f.cpu, share), "packet_time": _scaled(f.packet_time, share)}
    )


def _with_traffic(chain: ServiceChain, share: float) -> ServiceChain:
    scaled = chain.with_functions(lambda f: {"bandwidth": _scaled(f.bandwidth, share)})
    return scaled.with_spec(bandwidth=int(chain.spec.bandwidth * share))
