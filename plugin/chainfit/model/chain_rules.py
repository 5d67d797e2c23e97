"""Rules that span several fields of a ServiceChain."""

from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from typing import Any

from chainfit.model import steering_rules
from chainfit.model.document import (
    Fault,
    Location,
    raw_entries,
    raw_list,
    raw_mapping,
    repeated_names,
)
from chainfit.model.wording import suggest


def faults(raw: dict[str, Any], most_functions: int, most_instances: int) -> Iterator[Fault]:
    spec = raw_mapping(raw, "spec")
    functions = raw_entries(spec, "functions")
    if len(functions) > most_functions:
        return
    yield from repeated_names(spec, "functions", ("spec",))
    for i, function in functions:
        yield from _sizing_faults(function, ("spec", "functions", i))
        if spec.get("survives") in ("host", "rack"):
            yield from _survival_faults(spec, function, ("spec", "functions", i))
    counts = [_number(f.get("maxInstances") or f.get("minInstances")) or 1 for _, f in functions]
    if len(counts) > 1 and sum(counts) > most_instances:
        yield (
            ("spec", "functions"),
            f"allow more instances in all than the limit of {most_instances}",
        )
    if any("after" in function or "parallelWith" in function for _, function in functions):
        yield from _order_faults(functions, fixed=spec.get("order") in (None, "fixed"))
    yield from steering_rules.faults(spec)
    if "egress" in spec:
        yield from _share_faults(spec)
    if "scaledFrom" in raw_mapping(spec, "autoscale"):
        yield ("spec", "autoscale", "scaledFrom"), "is set by chainfit alone; remove it"


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _sizing_faults(function: dict[str, Any], at: Location) -> Iterator[Fault]:
    has_cpu, has_time = function.get("cpu") is not None, function.get("packetTime") is not None
    if has_cpu and has_time:
        yield (*at, "packetTime"), "cpu is given too; keep one of the two"
    elif not (has_cpu or has_time):
        yield at, "needs cpu (such as 500m) or packetTime (such as 7us)"
    if function.get("mode") == "tap" and _number(function.get("trafficRatio", 1)) != 1:
        yield (*at, "trafficRatio"), "a tap only receives copies and changes no traffic; remove it"
    if "minInstances" in function:
        least, most = _number(function["minInstances"]), _number(function.get("maxInstances"))
        if least and most and least > most:
            yield (*at, "maxInstances"), f"is below minInstances; raise it to {least:g} or more"


def _survival_faults(
    spec: dict[str, Any], function: dict[str, Any], at: Location
) -> Iterator[Fault]:
    most = function.get("maxInstances") or function.get("minInstances") or 1
    if _number(most) == 1:
        yield (
            (*at, "maxInstances") if "maxInstances" in function else at,
            f"one instance cannot survive the loss of its {spec['survives']}; "
            "set maxInstances to 2 or more",
        )


def _order_faults(functions: list[tuple[int, dict[str, Any]]], fixed: bool) -> Iterator[Fault]:
    position = {str(function.get("name")): i for i, function in functions}
    earlier: dict[str, list[str]] = {name: [] for name in position}
    for i, function in functions:
        own = str(function.get("name"))
        for field in ("after", "parallelWith"):
            for j, other in enumerate(map(str, raw_list(function, field))):
                at = ("spec", "functions", i, field, j)
                if other not in position:
                    yield at, f"no function is named {other!r}; {suggest(other, position)}"
                elif field == "after":
                    earlier[own].append(other)
                elif other == own:
                    yield at, "names the function itself; remove it"
    try:
        TopologicalSorter(earlier).prepare()
    except CycleError as error:
        cycle = error.args[1]
        at_cycle = ("spec", "functions", position[cycle[0]], "after")
        yield at_cycle, f"the order has a cycle: {' -> '.join(cycle)}; remove one of these rules"
        return
    for own, others in earlier.items() if fixed else ():
        for other in others:
            if position[other] > position[own]:
                yield (
                    ("spec", "functions", position[own], "after"),
                    f"{other!r} is listed later; list it first, or set order: flexible",
                )


def _share_faults(spec: dict[str, Any]) -> Iterator[Fault]:
    points = [point for _, point in raw_entries(spec, "egress")] or [raw_mapping(spec, "egress")]
    shares = [_number(point.get("share")) for point in points]
    total = sum(share or 0 for share in shares)
    if None in shares and total >= 1:
        yield ("spec", "egress"), "the stated shares leave nothing for the rest; lower them"
    elif None not in shares and abs(total - 1) > 0.011:
        yield ("spec", "egress"), f"the shares add up to {total:g}; make them add up to 1"
