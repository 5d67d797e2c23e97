"""The pod of a workload as its owner describes it, before it has a size, a node or a next hop."""

from copy import deepcopy
from typing import Any

from chainfit.model.chain import ChainSpec, Workload
from chainfit.model.kubernetes import MAIN_CONTAINER, NETWORKS, KubernetesOptions
from chainfit.model.quantity import (
    CPU,
    DISK,
    EPHEMERAL_STORAGE,
    HOST_PORT,
    MEMORY,
    Resources,
    format_amount,
)
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.requests import amounts, pod_requests, running_containers

DEFAULT_PORTS = (("TCP", 8080), ("UDP", 8080))


def _blocks(spec: ChainSpec, workload: Workload) -> list[KubernetesOptions]:
    """The chain's settings and then the workload's own, which are laid over them."""
    return [block for block in (spec.kubernetes, workload.kubernetes) if block]


def _innermost(blocks: list[KubernetesOptions], field: str) -> Any:
    """The function's value if it differs from the default, or else the chain's."""
    default = KubernetesOptions.model_fields[field].default
    values = (getattr(block, field) for block in reversed(blocks))
    return next((value for value in values if value != default), default)


def _all_named(items: Any) -> bool:
    return isinstance(items, list) and all(
        isinstance(item, dict) and isinstance(item.get("name"), str) for item in items
    )


def _overlaid(base: Any, over: Any) -> Any:
    """Mappings merge by key and lists of named things by name. Anything else is replaced."""
    if isinstance(base, dict) and isinstance(over, dict):
        return base | {key: _overlaid(base.get(key), value) for key, value in over.items()}
    if base and _all_named(base) and _all_named(over):
        # One volume can be mounted twice, so a mount goes by its path.
        old, new = ({i.get("mountPath", i["name"]): i for i in items} for items in (base, over))
        return list(_overlaid(old, new).values())
    return deepcopy(over)


def is_guaranteed(spec: ChainSpec, workload: Workload) -> bool:
    return bool(_innermost(_blocks(spec, workload), "guaranteed"))


def stated_limits(spec: ChainSpec, workload: Workload) -> Resources:
    """A workload that is `guaranteed` does not inherit the chain's limits on CPU and memory."""
    limits: dict[str, int] = {}
    for block in _blocks(spec, workload):
        if block.guaranteed:
            limits = {name: limit for name, limit in limits.items() if name not in (CPU, MEMORY)}
        limits |= block.limits
    return limits


def overrides_own_networks(spec: ChainSpec, workload: Workload) -> bool:
    """Whether `networks` would replace a Multus annotation that is at least as specific."""
    for block in reversed(_blocks(spec, workload)):
        if NETWORKS in block.pod_template.get("metadata", {}).get("annotations", {}):
            return bool(_innermost(_blocks(spec, workload), "networks"))
        if block.networks:
            return False
    return False


def listening_ports(spec: ChainSpec, workload: Workload) -> tuple[tuple[str, int], ...]:
    ports = _innermost(_blocks(spec, workload), "ports")
    return tuple((port.protocol, port.container_port) for port in ports) or DEFAULT_PORTS


def _main_container(blocks: list[KubernetesOptions], image: str) -> Object:
    container: Object = {"name": MAIN_CONTAINER, "image": image}
    for field in ("command", "args"):
        if words := _innermost(blocks, field):
            container[field] = list(words)
    if variables := {entry.name: entry for block in blocks for entry in block.env}:
        container["env"] = [entry.as_written() for entry in variables.values()]
    if ports := _innermost(blocks, "ports"):
        container["ports"] = [port.as_written() | {"protocol": port.protocol} for port in ports]
    return container


def described_pod(spec: ChainSpec, workload: Workload) -> Object:
    """A new pod template, whose first container is the workload's own."""
    blocks = _blocks(spec, workload)
    template: Object = {
        "metadata": {},
        "spec": {
            "containers": [_main_container(blocks, workload.image)],
            # Otherwise every pod gets variables for each Service, and chains make many.
            "enableServiceLinks": False,
        },
    }
    for block in blocks:
        template = _overlaid(template, block.pod_template)
    if limits := stated_limits(spec, workload):
        template["spec"]["containers"][0]["resources"] = {"limits": quantities(limits)}
    if template["spec"].get("hostNetwork") is True:
        # With the node's DNS settings, the name of the next hop would not resolve.
        template["spec"].setdefault("dnsPolicy", "ClusterFirstWithHostNet")
    if tolerations := dict.fromkeys(entry for block in blocks for entry in block.tolerations):
        template["spec"]["tolerations"] = [entry.as_written() for entry in tolerations]
    if networks := _innermost(blocks, "networks"):
        template["metadata"].setdefault("annotations", {})[NETWORKS] = ",".join(networks)
    return template


def quantities(resources: Resources) -> dict[str, str]:
    """As a container's `requests` or `limits` spell them."""
    return {
        EPHEMERAL_STORAGE if name == DISK else name: format_amount(name, amount)
        for name, amount in sorted(resources.items())
    }


def set_requests(template: Object, asked: Resources, guaranteed: bool) -> None:
    """Gives the workload's own container these requests, and limits that are never below them."""
    container = template["spec"]["containers"][0]
    stated = amounts(container.get("resources", {}).get("limits"))
    requests = {r: n for r, n in asked.items() if n > 0 and not r.startswith(HOST_PORT)}
    # Devices and huge pages cannot be overcommitted, so Kubernetes demands their limits.
    elastic = (DISK,) if guaranteed else (DISK, CPU, MEMORY)
    limits = {r: n for r, n in requests.items() if r not in elastic}
    limits |= {r: max(limit, requests.get(r, 0)) for r, limit in stated.items()}
    if requests or limits:
        resources = {"requests": quantities(requests), "limits": quantities(limits)}
        container["resources"] = {field: value for field, value in resources.items() if value}


def set_size(template: Object, whole: Resources, guaranteed: bool) -> None:
    """Gives the workload's own container what its sidecars leave of `whole`."""
    sidecars = pod_requests({"containers": running_containers(template["spec"])[1:]})
    rest = {name: amount - sidecars.get(name, 0) for name, amount in whole.items()}
    set_requests(template, rest, guaranteed)
