"""ResourceQuotas: what a namespace may still take, and what a pod counts against that."""

from chainfit.model.quantity import CPU, DISK, EPHEMERAL_STORAGE, MEMORY, PODS, Resources
from chainfit.model.snapshot import Quota
from chainfit_adapters.kubernetes.objects import Object, name_of
from chainfit_adapters.kubernetes.requests import Amounts, amounts, pod_limits

_LIMITS = "limits."
_LIMITED = (CPU, MEMORY, DISK)
_SCOPES_OF_OUR_PODS = frozenset(["NotTerminating", "NotBestEffort"])


def read_quota(item: Object) -> Quota | None:
    """None if it does not bind all our pods. Such a quota is learnt of only from a refusal."""
    spec = item.get("spec") or {}
    selected = (spec.get("scopeSelector") or {}).get("matchExpressions") or ()
    scopes = {*(spec.get("scopes") or ()), *(entry["scopeName"] for entry in selected)}
    if not scopes <= _SCOPES_OF_OUR_PODS:
        return None
    used = (item.get("status") or {}).get("used") or {}
    free: Amounts = {}
    for key, hard in (spec.get("hard") or {}).items():
        if stated := _resource_of(key):
            ((resource, most),) = amounts({stated: hard}).items()
            left = max(most - amounts({stated: used.get(key, 0)})[resource], 0)
            name = _LIMITS + resource if key.startswith(_LIMITS) else resource
            free[name] = min(left, free.get(name, left))
    return Quota(str(item["metadata"].get("namespace") or ""), name_of(item), free)


def _resource_of(key: str) -> str | None:
    """The resource of a pod that a quota's key limits, if it is about pods at all."""
    if key in (PODS, "count/pods"):
        return PODS
    if key in (CPU, MEMORY, EPHEMERAL_STORAGE) or key.startswith("hugepages-"):
        return key
    kind, _, resource = key.partition(".")
    # `requests.storage` is about volume claims.
    return resource if kind in ("requests", "limits") and resource != "storage" else None


def limits_usage(pod: Object) -> Resources:
    """What a pod with this spec counts against the `limits.` keys of a quota."""
    return {_LIMITS + name: amount for name, amount in pod_limits(pod).items() if name in _LIMITED}
