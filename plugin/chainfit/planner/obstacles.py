"""What stops a chain that arithmetic does not rule out, found by lifting one rule after another.

A rule is named only if a search that failed succeeds once it is lifted, so the reason is true.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from chainfit.embedding.adaptive.packing import pack
from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.request import Request
from chainfit.model.chain import Function, ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import CPU, show_bandwidth
from chainfit.planner.placing import fits_somehow
from chainfit.planner.rejection import unmet_demands
from chainfit.rules import capacity, limits, mobility, spread
from chainfit.shaping.traffic import peak_traffic, serial

_NONE_FOUND = "the hosts have room for its functions, but no placement was found"


def trial(request: Request, chain: ServiceChain) -> Placement | None:
    """Where a quick search by the adaptive policy would put this variant of the chain."""
    return fits_somehow(replace(request, chain=chain, quick=True), Adaptive())


class _Lifting(NamedTuple):
    without: Callable[[ServiceChain], ServiceChain]
    """Takes the rule out of a chain."""
    rejection: Rejection
    """What to say if that is what stops the chain."""


def obstacle(request: Request, widest: Request) -> Rejection:
    """`widest` is the last of the request's attempts."""
    ledger = request.ledger
    chain = request.chain
    policy = request.settings.policy
    if fenced := _fenced(request):
        return fenced
    demands = unmet_demands(widest)
    least = sum(_least_cpu(widest, *demand) for demand in demands)
    fragmented = capacity.fragmented(ledger, least, widest.hosts)
    if not (request.previous or _can_be_packed(widest)):
        return fragmented
    if policy != "adaptive" and not request.previous and trial(request, chain):
        return Rejection("policy", f"{_NONE_FOUND} by the {policy} policy")
    for position, (without, rejection) in enumerate(_liftings(request)):
        chain = without(chain)
        if trial(request, chain):
            enough = not position or trial(request, without(request.chain))
            return rejection if enough else rejection._replace(remedy="")
    with ledger.network.unlimited():
        placement = trial(request, chain)
    if placement:
        return _short_of_bandwidth(request, placement)
    if not ledger.network.is_tree and _can_be_packed(widest):
        return Rejection("bandwidth", f"{_NONE_FOUND} in which links join its hosts and end points")
    if demands and not _can_be_packed(widest):
        return fragmented
    return Rejection("cpu", f"{_NONE_FOUND} that also holds the rest of the chain")


def _least_cpu(request: Request, function: Function, cpu: int) -> int:
    """What its instances take in all, at the count where that is least."""
    counts = range(function.min_instances, function.most_instances + 1)
    sizes = ((count, request.shaper.size(function, cpu, count)) for count in counts)
    return min((count * each[CPU] for count, each in sizes if each), default=cpu)


def _can_be_packed(request: Request) -> bool:
    """Whether the hosts hold what needs new room, ignoring the network, spread and `survives`."""
    functions = tuple(
        function.model_copy(update={"cpu": cpu, "spread": "none"})
        for function, cpu in unmet_demands(request)
    )
    if not functions:
        return True
    chain = request.chain.with_spec(
        functions=functions, spread="none", survives="none", order="fixed", ingress=None, egress=()
    )
    return pack(replace(request, chain=chain, previous=None), serial(functions)) is not None


def _fenced(request: Request) -> Rejection | None:
    """If the failover guard holds an instance, and the chain would fit without the guard."""
    ledger = request.ledger
    settings = request.settings
    previous = request.previous
    instances = previous.instances if previous else ()
    fenced = [instance for instance in instances if mobility.is_fenced(ledger, settings, instance)]
    if not fenced:
        return None
    unguarded = replace(
        request,
        settings=settings.model_copy(update={"failover": "always"}),
        displaced=request.displaced | {instance.name for instance in fenced},
    )
    remedy = "it fits with failover: always" if trial(unguarded, request.chain) else ""
    return Rejection("hosts", f"{mobility.why_fenced(fenced[0])}, so it cannot be replaced", remedy)


def _liftings(request: Request) -> Iterator[_Lifting]:
    """For each rule that the chain uses."""
    spec = request.chain.spec
    if request.previous and any(mobility.is_pinned(spec, f.name) for f in spec.functions):
        yield _Lifting(
            lambda c: c.with_spec(do_not_move=False).with_functions(
                lambda _: {"do_not_move": False}
            ),
            Rejection(
                "hosts",
                "an instance marked doNotMove no longer fits its host",
                "it fits without doNotMove",
            ),
        )
    if request.previous and any(f.stateful and not f.allow_state_loss for f in spec.functions):
        reason = "a stateful instance would have to start anew or stop, which loses its state"
        yield _Lifting(
            lambda chain: chain.with_functions(lambda _: {"allow_state_loss": True}),
            Rejection("hosts", reason, "it fits with allowStateLoss"),
        )
    if limits.is_limited(spec):
        yield _Lifting(
            lambda chain: chain.with_spec(max_hops=None, max_delay=None),
            Rejection("limits", f"{_NONE_FOUND} within {limits.stated(spec)}"),
        )
    if stated := spread.stated(spec):
        yield _Lifting(without_spread, Rejection("spread", f"{_NONE_FOUND} that keeps {stated}"))
    if spec.survives != "none":
        yield _Lifting(
            lambda chain: chain.with_spec(survives="none"),
            Rejection("spread", f"{_NONE_FOUND} that survives the loss of any {spec.survives}"),
        )


def without_spread(chain: ServiceChain) -> ServiceChain:
    return chain.with_spec(spread="none").with_functions(lambda _: {"spread": "none"})


def _short_of_bandwidth(request: Request, unlimited: Placement) -> Rejection:
    """`unlimited` is where the chain would go if links had no limits."""
    spec = request.chain.spec
    traffic = show_bandwidth(peak_traffic(spec))
    if spec.return_bandwidth:
        traffic += f" and {show_bandwidth(spec.return_bandwidth)} of replies"
    tightest = limits.tightest_channel(request.ledger.network, unlimited.links)
    reason = f"{_NONE_FOUND} whose paths carry its {traffic}"
    return Rejection("bandwidth", f"{reason}; the tightest is {tightest}" if tightest else reason)
