"""Why a chain was rejected, and what would make it fit. Every remedy named has been tried."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.policy import Policy
from chainfit.embedding.request import Request
from chainfit.model.chain import MAX_INSTANCES, MAX_INSTANCES_IN_ALL, Function, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, format_duration, show_amount, show_bandwidth
from chainfit.planner import obstacles
from chainfit.planner.attempts import widest_attempt, within_own_bounds
from chainfit.planner.placing import revising
from chainfit.planner.rejection import shortage
from chainfit.rules import eligibility, limits, spread

Trial = Callable[[ServiceChain], Placement | None]

BISECTIONS = 5


def diagnose(request: Request, rejected_by: Policy, with_remedy: bool) -> Rejection:
    """For a chain that the policy found no placement for."""
    ledger = request.ledger
    chain = request.chain
    as_searched = request
    if not rejected_by.splits and chain.spec.survives == "none":
        whole = chain.with_functions(lambda function: {"max_instances": function.min_instances})
        as_searched = replace(request, chain=whole)
    with revising(request):
        # The guards on a running chain narrow its counts too, but that is no shortage of room.
        widest = replace(widest_attempt(as_searched), chain=within_own_bounds(as_searched).chain)
        # A copy that may stop first needs no new room, so arithmetic proves nothing about it.
        rejection = None if widest.recreates else shortage(widest)
        rejection = rejection or obstacles.obstacle(as_searched, widest)
        if with_remedy and not rejection.remedy:
            rejection = rejection._replace(remedy=_remedy(request, rejection, rejected_by))
    reason = rejection.reason
    edited = request.previous and request.previous.chain.spec != chain.spec
    if edited and not request.in_place and rejection.cause in ("cpu", "resources"):
        reason += "; changed instances must start before the running ones stop"
    if rejection.cause != "hosts":
        reason += eligibility.quote_refusals(ledger, chain, chain.spec.functions)
    return rejection._replace(reason=reason)


def _remedy(request: Request, rejection: Rejection, rejected_by: Policy) -> str:
    """The trials use the adaptive policy, and the remedy says so if another rejected the chain."""
    trial = partial(obstacles.trial, request)
    by_other = not isinstance(rejected_by, Adaptive)
    if by_other and trial(request.chain):
        return "the adaptive policy places it"
    remedy = next(_remedies(request, rejection, trial), "")
    return f"{remedy} under the adaptive policy" if remedy and by_other else remedy


def by_hand(rejection: Rejection) -> str:
    """Advice for when no remedy was found."""
    if rejection.cause == "hosts":
        return "it needs a schedulable host that matches its hostSelector and tolerations"
    return "it needs more room on the hosts or the network, or smaller demands"


def _remedies(request: Request, rejection: Rejection, trial: Trial) -> Iterator[str]:
    chain = request.chain
    spec = request.chain.spec
    if rejection.cause == "hosts":
        return
    surges = request.previous and not request.in_place and spec.update_strategy == "surge"
    if surges and trial(chain.with_spec(update_strategy="recreate")):
        yield "it fits with updateStrategy: recreate, which stops an instance first"
    if limits.is_limited(spec):
        yield from _looser_limits(request, trial)
    if rejection.cause == "cpu":
        finest = min(MAX_INSTANCES, MAX_INSTANCES_IN_ALL // len(spec.functions))
        finer = chain.with_functions(lambda f: {"max_instances": max(f.most_instances, finest)})
        if placement := trial(finer):
            counts = {f.name: (len(placement.instances_of(f.name)), f) for f in spec.functions}
            raised = [f"{n} on {name}" for name, (n, f) in counts.items() if n > f.most_instances]
            if raised:
                yield f"it fits with maxInstances: {', '.join(raised)}"
    if spread.stated(spec) and trial(obstacles.without_spread(chain)):
        yield "it fits with spread: none"
    if spec.survives == "rack" and trial(chain.with_spec(survives="host")):
        yield "it fits with survives: host"
    if (
        spec.survives != "none"
        and rejection.cause == "spread"
        and trial(chain.with_spec(survives="none"))
    ):
        yield "it fits without survives"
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
    for resource in sorted(
        {r for function in chain.spec.functions for r in function.per_instance} - {CPU}
    ):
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
        delay, hops = limits.delay_and_hops(placement, request.ledger.network)
        needed = []
        if spec.max_hops is not None and hops > spec.max_hops:
            needed.append(f"maxHops: {hops}")
        if spec.max_delay is not None and delay > spec.max_delay:
            needed.append(f"maxDelay: {format_duration(delay)}")
        if needed:
            yield f"it fits with {' and '.join(needed)}"


def _largest_share(fits: Callable[[float], object]) -> float:
    low = 0
    high = 100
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
    return scaled.with_spec(
        bandwidth=int(chain.spec.bandwidth * share),
        return_bandwidth=int(chain.spec.return_bandwidth * share),
    )
