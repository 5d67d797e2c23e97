"""What the LimitRanger admission plugin adds to a pod, and what it refuses."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from chainfit.model.quantity import CPU, Resources, kubernetes_amount, show_amount
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.pod import quantities
from chainfit_adapters.kubernetes.requests import Amounts, amounts, pod_limits, pod_requests


class LimitRange(NamedTuple):
    """One entry of a LimitRange's `limits`."""

    name: str
    of_container: bool
    """Whether it bounds each container, or else the pod's sum."""
    least: Amounts
    most: Amounts
    default_limits: Amounts
    default_requests: Amounts
    ratios: dict[str, Fraction]
    """The most that a limit may be, as a multiple of its request."""


def read_limit_ranges(item: Object) -> Iterator[LimitRange]:
    for entry in item["spec"].get("limits") or ():
        if entry["type"] not in ("Container", "Pod"):
            continue
        of_container = entry["type"] == "Container"
        least = amounts(entry.get("min"))
        most = amounts(entry.get("max"))
        # The API server fills in these defaults, but a file that was never applied lacks them.
        limits = most | amounts(entry.get("default")) if of_container else {}
        requests = least | limits | amounts(entry.get("defaultRequest")) if of_container else {}
        ratios = entry.get("maxLimitRequestRatio") or {}
        thousandths = (kubernetes_amount(CPU, str(ratio)) for ratio in ratios.values())
        by_resource = zip(amounts(ratios), thousandths, strict=True)
        yield LimitRange(
            str(item["metadata"]["name"]),
            of_container,
            least,
            most,
            limits,
            requests,
            {resource: Fraction(ratio, 1000) for resource, ratio in by_resource if ratio},
        )


def _all_containers(pod: Object) -> list[Object]:
    return [*pod["containers"], *(pod.get("initContainers") or ())]


def _stated(container: Object, field: str) -> Amounts:
    return amounts((container.get("resources") or {}).get(field))


def with_defaults(pod: Object, ranges: Sequence[LimitRange]) -> Object:
    """The pod's spec as it is once admitted."""

    def admitted(container: Object) -> Object:
        limits = _stated(container, "limits")
        requests = limits | _stated(container, "requests")
        for entry in ranges:
            limits = entry.default_limits | limits
            requests = entry.default_requests | requests
        resources = {"requests": quantities(requests), "limits": quantities(limits)}
        return container | {"resources": resources}

    fields = (field for field in ("containers", "initContainers") if pod.get(field))
    return pod | {field: list(map(admitted, pod[field])) for field in fields}


def least_requests(pod: Object, ranges: Sequence[LimitRange]) -> Amounts:
    """The least that the first container of an admitted pod may request."""
    own = _stated(pod["containers"][0], "requests")
    limits = _stated(pod["containers"][0], "limits")
    whole = pod_requests(pod)
    least: Amounts = {}
    for entry in ranges:
        for resource, requested in own.items():
            floor = entry.least.get(resource, 0)
            if not entry.of_container:
                floor -= whole.get(resource, 0) - requested
            elif ratio := entry.ratios.get(resource):
                floor = max(floor, math.ceil(limits.get(resource, 0) / ratio))
            least[resource] = max(least.get(resource, 0), floor)
    return least


def violations(pod: Object, ranges: Sequence[LimitRange]) -> Iterator[str]:
    """Why the admitted pod would be refused."""
    containers = _all_containers(pod)
    for entry in ranges:
        if entry.of_container:
            for container in containers:
                requests = _stated(container, "requests")
                limits = _stated(container, "limits")
                yield from _check(entry, f"the container {container['name']}", requests, limits)
        else:
            yield from _check(entry, "the pod", pod_requests(pod), pod_limits(pod))


def _check(entry: LimitRange, what: str, requests: Resources, limits: Resources) -> Iterator[str]:
    source = f"the LimitRange {entry.name}"
    for resource, least in entry.least.items():
        if requests.get(resource, 0) < least:
            yield f"{source} demands that {what} requests at least {_shown(resource, least)}"
    for resource, most in entry.most.items():
        if max(requests.get(resource, 0), limits.get(resource, 0)) > most:
            yield f"{source} allows {what} at most {_shown(resource, most)}"
        elif resource not in limits:
            yield f"{source} demands a {resource} limit of {what}; set kubernetes.limits"
    for resource, limit in entry.default_limits.items():
        if requests.get(resource, 0) > limits[resource] == limit:
            yield (
                f"{source} gives {what} a default limit of {_shown(resource, limit)}, which a "
                "request may not exceed; set kubernetes.limits"
            )
    for resource, ratio in entry.ratios.items():
        if not 0 < limits.get(resource, 0) <= ratio * requests.get(resource, 0):
            yield (
                f"{source} demands a {resource} limit of {what} of at most {float(ratio):g} times "
                "its request"
            )


def _shown(resource: str, amount: int) -> str:
    return f"{show_amount(resource, amount)} {'CPU' if resource == CPU else resource}"
