"""What a pod takes from its node, counted as the scheduler counts it."""

from collections.abc import Iterable

from chainfit.model.quantity import (
    CPU,
    HOST_PORT,
    MEMORY,
    kubernetes_amounts,
)
from chainfit_adapters.kubernetes.objects import Object

Amounts = dict[str, int]

amounts = kubernetes_amounts


def add(total: Amounts, more: Amounts) -> None:
    for name, amount in more.items():
        total[name] = total.get(name, 0) + amount


def _raise_to(total: Amounts, other: Amounts) -> None:
    for name, amount in other.items():
        total[name] = max(total.get(name, 0), amount)


def _container_requests(container: Object, actual: dict[str, Amounts], infeasible: bool) -> Amounts:
    resources = container.get("resources") or {}
    # A limit stands in for a missing request. Pods have that filled in; templates do not.
    asked = amounts({**(resources.get("limits") or {}), **(resources.get("requests") or {})})
    if actual and (held := actual.get(container["name"])):
        if infeasible:
            return {**asked, **held}
        _raise_to(asked, held)
    return asked


def _actual_requests(status: Object) -> dict[str, Amounts]:
    """What containers hold now, which differs from their spec during a resize in place."""
    actual = {}
    for field in ("containerStatuses", "initContainerStatuses"):
        for entry in status.get(field) or ():
            if resources := entry.get("resources"):
                held = actual[entry["name"]] = amounts(resources.get("requests"))
                _raise_to(held, amounts(entry.get("allocatedResources")))
    return actual


def _pod_level_requests(resources: Object, status: Object) -> Amounts:
    """These replace the containers' sum. During a resize the pod holds the larger of two sizes."""
    asked = amounts(resources.get("requests"))
    if asked and status.get("resources"):
        held = amounts(status["resources"].get("requests"))
        _raise_to(held, amounts(status.get("allocatedResources")))
        if _resize_is_infeasible(status):
            asked |= held
        else:
            _raise_to(asked, held)
    return {r: n for r, n in asked.items() if r in (CPU, MEMORY) or r.startswith("hugepages-")}


def _resize_is_infeasible(status: Object) -> bool:
    return status.get("resize") == "Infeasible" or any(
        entry["type"] == "PodResizePending" and entry.get("reason") == "Infeasible"
        for entry in status.get("conditions") or ()
    )


def _host_ports(containers: Iterable[Object], host_network: bool) -> Amounts:
    taken = {}
    for container in containers:
        for port in container.get("ports") or ():
            if number := port.get("hostPort") or (host_network and port["containerPort"]):
                taken[f"{HOST_PORT}{port.get('protocol') or 'TCP'}/{number}"] = 1
    return taken


def running_containers(spec: Object) -> list[Object]:
    """Those that last as long as the pod: all but the ordinary init containers."""
    sidecars = (c for c in spec.get("initContainers") or () if c.get("restartPolicy") == "Always")
    return [*(spec.get("containers") or ()), *sidecars]


def pod_requests(spec: Object, status: Object | None = None) -> Amounts:
    """For a pod or a pod template. The pod itself is not counted, and nothing is zero."""
    actual = _actual_requests(status) if status else {}
    infeasible = bool(actual and status and _resize_is_infeasible(status))
    total: Amounts = {}
    peak: Amounts = {}
    for container in spec.get("initContainers") or ():
        asked = _container_requests(container, actual, infeasible)
        if container.get("restartPolicy") == "Always":
            add(total, asked)
        else:
            add(asked, total)  # It runs beside the sidecars that are listed before it.
            _raise_to(peak, asked)
    for container in spec.get("containers") or ():
        add(total, _container_requests(container, actual, infeasible))
    _raise_to(total, peak)
    if whole := spec.get("resources"):
        total |= _pod_level_requests(whole, status or {})
    if overhead := spec.get("overhead"):
        add(total, amounts(overhead))
    total |= _host_ports(running_containers(spec), spec.get("hostNetwork") is True)
    return {name: amount for name, amount in total.items() if amount}


def pod_limits(spec: Object) -> Amounts:
    """Limits add up over a pod's containers by the same formula as requests."""

    def by_limits(container: Object) -> Object:
        return container | {
            "resources": {"limits": (container.get("resources") or {}).get("limits")}
        }

    groups = ("containers", "initContainers")
    return pod_requests({group: list(map(by_limits, spec.get(group) or ())) for group in groups})
