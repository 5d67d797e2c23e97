"""What stops a chain whose functions do fit the hosts, found by lifting one rule at a time."""

from dataclasses import replace

import numpy as np

from chainfit.embedding.adaptive.policy import Adaptive
from chainfit.embedding.request import Request
from chainfit.model.chain import ServiceChain
from chainfit.model.placement import Placement
from chainfit.model.plan import Rejection
from chainfit.model.quantity import show_bandwidth, show_duration
from chainfit.shaping.traffic import peak_traffic

_FOUND = "the hosts have room for its functions, but no placement was found"


def trial(request: Request, chain: ServiceChain) -> Placement | None:
    """Where the adaptive policy, in a hurry, would put this variant of the chain."""
    altered = replace(request, chain=chain, quick=True)
    embedding = Adaptive().embed(altered)
    return embedding.placement(altered) if embedding else None


def obstacle(request: Request) -> Rejection:
    chain, spec, policy = request.chain, request.chain.spec, request.settings.policy
    if policy != "adaptive" and not request.previous and trial(request, chain):
        return Rejection("policy", f"{_FOUND} by the {policy} policy")
    if request.previous and (spec.do_not_move or any(f.do_not_move for f in spec.functions)):
        chain = chain.with_spec(do_not_move=False).with_functions(lambda _: {"do_not_move": False})
        if trial(request, chain):
            return Rejection(
                "hosts",
                "an instance marked doNotMove no longer fits its host",
                "it fits without doNotMove",
            )
    guarded = request.previous and any(f.stateful for f in spec.functions)
    if guarded and trial(
        request, request.chain.with_functions(lambda _: {"allow_state_loss": True})
    ):
        return Rejection(
            "hosts",
            "a stateful instance would have to start anew, which loses its state",
            "it fits with allowStateLoss",
        )
    if limits := _limits(request):
        chain = chain.with_spec(max_hops=None, max_delay=None)
        if trial(request, chain):
            return Rejection("limits", f"{_FOUND} within {limits}")
    tight = _tight_channels(request)
    if spec.spread != "none" and not (tight.any() and trial(request, _without_traffic(chain))):
        return Rejection("spread", f"{_FOUND} with each instance on a {spec.spread} of its own")
    if tight.any():
        return _short_of_bandwidth(request, tight)
    if not request.ledger.network.is_tree:
        return Rejection("bandwidth", f"{_FOUND} in which links join its hosts and end points")
    return Rejection("cpu", f"{_FOUND} that also holds the rest of the chain")


def _without_traffic(chain: ServiceChain) -> ServiceChain:
    return chain.with_spec(bandwidth=0).with_functions(lambda _: {"bandwidth": None})


def _limits(request: Request) -> str:
    spec, limits = request.chain.spec, []
    if spec.max_hops is not None:
        limits.append(f"maxHops {spec.max_hops}")
    if spec.max_delay is not None:
        limits.append(f"maxDelay {show_duration(spec.max_delay)}")
    return " and ".join(limits)


def _tight_channels(request: Request) -> np.ndarray:
    """Those that might not carry the chain, leaving out the ports of hosts that it cannot use."""
    tight: np.ndarray = request.ledger.network.free < peak_traffic(request.chain.spec) * (
        len(request.chain.spec.functions) + 1
    )
    tight[: 2 * len(request.hosts)] &= np.repeat(request.hosts, 2)
    return tight


def _short_of_bandwidth(request: Request, tight: np.ndarray) -> Rejection:
    network = request.ledger.network
    # A link that the chain would not take even without traffic is not what stops it.
    crossed = np.zeros(len(tight), bool)
    if placement := trial(request, _without_traffic(request.chain)):
        crossed[[arc.channel for arc, _ in network.crossings(placement.links)]] = True
    tight = tight & crossed if (tight & crossed).any() else tight
    tightest = int(np.where(tight, network.free, np.inf).argmin())
    a, b = network.channel_ends[tightest]
    name = f"the link from {a} to {b}" if a and b else f"the port of {a or b}"
    return Rejection(
        "bandwidth",
        f"{_FOUND} whose paths carry its {show_bandwidth(peak_traffic(request.chain.spec))}; "
        f"the tightest is {name}, with {show_bandwidth(max(network.free[tightest], 0))} free",
    )
