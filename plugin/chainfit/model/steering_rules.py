"""Rules between the steering fields of a ServiceChain and the rest of it."""

from collections.abc import Iterator
from typing import Any

from chainfit.model.document import Fault, Location, raw_entries, raw_mapping

_TRANSPARENT_ONLY = ("traffic", "onFailure", "police")
_CHAIN_ONLY = ("steering", "drainTimeout", *_TRANSPARENT_ONLY)
_NEEDS_TRANSPARENT = "needs kubernetes.steering: transparent on the chain"


def faults(spec: dict[str, Any]) -> Iterator[Fault]:
    options = raw_mapping(spec, "kubernetes")
    functions = [(("spec", "functions", i), f) for i, f in raw_entries(spec, "functions")]
    helpers = [(("spec", role), raw_mapping(spec, role)) for role in ("balancer", "merger")]
    for at, workload in (*functions, *helpers):
        for field in raw_mapping(workload, "kubernetes"):
            if field in _CHAIN_ONLY:
                yield (*at, "kubernetes", field), "holds for a whole chain; move it to the chain"
    for at, owner in ((("spec",), spec), *helpers):
        if "state" in raw_mapping(owner, "kubernetes"):
            yield (*at, "kubernetes", "state"), "describes one function; move it there"
    if options.get("steering") == "transparent":
        yield from _transparent_faults(spec)
        for at, function in functions:
            yield from _function_faults(function, at)
    elif options.get("steering") in (None, "services"):
        for field in _TRANSPARENT_ONLY:
            if field in options:
                yield ("spec", "kubernetes", field), _NEEDS_TRANSPARENT
        for at, function in functions:
            if "state" in raw_mapping(function, "kubernetes"):
                yield (*at, "kubernetes", "state"), _NEEDS_TRANSPARENT


def _transparent_faults(spec: dict[str, Any]) -> Iterator[Fault]:
    if raw_mapping(spec, "kubernetes").get("traffic") is None:
        yield (
            ("spec", "kubernetes"),
            "transparent steering needs traffic, such as {from: {podSelector: {app: shop}}}",
        )
    if spec.get("balancer") is not None:
        yield ("spec", "balancer"), "transparent steering shares flows out itself; remove it"
    if spec.get("merger") is not None:
        yield (
            ("spec", "merger"),
            "transparent steering merges nothing; remove it, and use mode: tap for a function "
            "that only watches",
        )


def _function_faults(function: dict[str, Any], at: Location) -> Iterator[Fault]:
    if str(function.get("shared")).lower() in ("true", "yes", "on", "y", "t", "1"):
        yield (*at, "shared"), "with transparent steering an instance serves one chain; remove it"
    if raw_mapping(function, "kubernetes").get("state") and function.get("mode") in ("wire", "tap"):
        yield (*at, "kubernetes", "state"), "only a function with mode: routed tracks connections"
