"""A pod's requests and limits as the `cpu`, `perInstance` and `limits` of a function."""

from typing import Any, NamedTuple

from chainfit.model.document import write_resources
from chainfit.model.quantity import CPU, DISK, MEMORY, format_amount, kubernetes_amounts

Data = dict[str, Any]


class Sizes(NamedTuple):
    fields: Data
    options: Data
    """For the function's `kubernetes` block."""
    to_do: list[str]
    left_out: list[str]


def _limits(container: Data) -> dict[str, int]:
    stated = kubernetes_amounts((container.get("resources") or {}).get("limits"))
    return {resource: amount for resource, amount in stated.items() if amount}


def _requests(container: Data) -> dict[str, int]:
    """As in Kubernetes, a limit stands in for a request that is left out."""
    stated = kubernetes_amounts((container.get("resources") or {}).get("requests"))
    return {resource: n for resource, n in (_limits(container) | stated).items() if n}


def _is_guaranteed(container: Data) -> bool:
    requests = _requests(container)
    return all(0 < _limits(container).get(r, 0) == requests.get(r) for r in (CPU, MEMORY))


def take_sizes(pod: Data, replicas: int) -> Sizes:
    """Removes the resources of the pod and of its first container, which is the function's own."""
    main, *others = pod["containers"]
    init_containers = pod.get("initContainers", ())
    sidecars = [*others, *(c for c in init_containers if c.get("restartPolicy") == "Always")]
    requests = _requests(main)
    limits = {r: n for r, n in _limits(main).items() if r in (CPU, MEMORY, DISK)}
    sizes = Sizes({}, {}, [], [])

    def beside(resource: str) -> int:
        return sum(_requests(sidecar).get(resource, 0) for sidecar in sidecars)

    if "resources" in pod:
        for resource, amount in _requests(pod).items():
            requests[resource] = max(requests.get(resource, 0), amount - beside(resource))
        limits = _limits(pod) | limits
        sizes.left_out.append("the resources of the whole pod are given to its own container")
    elif all(map(_is_guaranteed, (main, *others, *init_containers))) and not requests[CPU] % 1000:
        # With a fraction of a CPU, limits say the same without rounding the replicas up.
        sizes.options["guaranteed"] = True
        del limits[CPU], limits[MEMORY]
    for container in init_containers:
        if any(n > requests.get(r, 0) + beside(r) for r, n in _requests(container).items()):
            sizes.left_out.append(
                f"its container will request what the init container {container['name']} needs, "
                "which the pod takes from its node either way"
            )
    for resource in sorted(limits.keys() - requests.keys()):
        sizes.left_out.append(f"its {resource} request of zero becomes equal to its limit")
    if (main.get("resources") or {}).get("claims"):
        sizes.left_out.append("its container's use of DRA claims is left out")
    if CPU not in requests:
        sizes.to_do.append("set cpu: it requests none, so no room is kept for it")
    main.pop("resources", None)
    pod.pop("resources", None)

    sizes.fields["cpu"] = format_amount(CPU, requests.pop(CPU, 0) * replicas)
    if replicas > 1:
        sizes.fields["minInstances"] = replicas
    if requests:
        sizes.fields["perInstance"] = write_resources(requests)
    sizes.options["limits"] = write_resources(limits)
    return sizes
