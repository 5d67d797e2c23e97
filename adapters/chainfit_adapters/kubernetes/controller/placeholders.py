"""Idle pods that stand for the instances of rejected chains, so that a node autoscaler adds nodes.

They have a negative priority. So they preempt nothing, the planner counts their room as free, and
the chain's own pods displace them. They live in the controller's namespace, where they use up no
quota of the chain's.
"""

from collections.abc import Sequence

from chainfit.errors import PlatformError
from chainfit.interfaces import Demand
from chainfit.model.chain import Function
from chainfit.model.kubernetes import KubernetesSettings
from chainfit.model.names import digest
from chainfit.model.quantity import HOST_PORT, PODS
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, Api, Kind
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.pod import described_pod, set_requests

OWNER = "chainfit.io/placeholder"
"""A label whose value tells the controllers of one cluster apart."""
STANDS_FOR = "chainfit.io/placeholder-for"

_PRIORITY_CLASS = Kind("PriorityClass", "scheduling.k8s.io/v1", "priorityclasses")
_NAME = "chainfit.io/placeholder-name"
_CHAIN = "chainfit.io/placeholder-chain"
_FUNCTION = "chainfit.io/placeholder-function"
_HOSTNAME = "kubernetes.io/hostname"
_REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"


def keep_placeholders(
    api: Api, settings: KubernetesSettings, owner: str, demands: Sequence[Demand]
) -> None:
    """Leaves this owner with one placeholder for each demand, and no other."""
    label = digest(owner)
    wanted = {}
    for demand in demands:
        item = placeholder(demand, label, settings)
        wanted[item["metadata"]["name"]] = item
    namespace = settings.placeholders.namespace
    for live in list(api.items(DEPLOYMENT, namespace, labelSelector=f"{OWNER}={label}")):
        if wanted.pop(live["metadata"]["name"], None) is None:
            api.delete(live)
    if wanted:
        _require_priority_class(api, settings)
    for item in wanted.values():
        api.apply(item)


def _require_priority_class(api: Api, settings: KubernetesSettings) -> None:
    """With any other priority, a placeholder would keep its own chain out of the new node."""
    name = settings.placeholders.priority_class
    values = {item["metadata"]["name"]: item["value"] for item in api.items(_PRIORITY_CLASS)}
    if name not in values:
        raise PlatformError(
            f"there is no PriorityClass {name}; install deploy/components/placeholders"
        )
    if values[name] >= settings.expendable_below:
        raise PlatformError(f"the PriorityClass {name} must be below kubernetes.expendableBelow")


def placeholder(demand: Demand, owner: str, settings: KubernetesSettings) -> Object:
    """Its name follows from its content, so one that is outdated is replaced and never edited."""
    chain = demand.chain
    name = f"placeholder-{digest(repr((owner, demand, settings.placeholders)))}"
    function = demand.workload.name if isinstance(demand.workload, Function) else demand.instance
    labels = {
        OWNER: owner,
        _NAME: name,
        _CHAIN: digest(str(chain.key)),
        _FUNCTION: digest(f"{chain.key}/{function}"),
    }
    template: Object = {"metadata": {"labels": labels}, "spec": _idle_pod(settings)}
    asked = {r: n for r, n in demand.resources.items() if r != PODS and not r.startswith(HOST_PORT)}
    set_requests(template, asked, guaranteed=False)
    template["spec"] |= _scheduling(demand, labels, settings.rack_label)
    metadata = {
        "name": name,
        "namespace": settings.placeholders.namespace,
        "labels": {OWNER: owner},
        "annotations": {STANDS_FOR: f"{chain.key}: {demand.instance}"},
    }
    spec = {"replicas": 1, "selector": {"matchLabels": {_NAME: name}}, "template": template}
    version = objects.API_VERSIONS["Deployment"]
    return {"apiVersion": version, "kind": "Deployment", "metadata": metadata, "spec": spec}


def _idle_pod(settings: KubernetesSettings) -> Object:
    """It runs nothing of the chain's, and meets the restricted Pod Security Standard."""
    container = {
        "name": "placeholder",
        "image": settings.placeholders.image,
        "command": ["sleep", str(2**31 - 1)],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    return {
        "containers": [container],
        "priorityClassName": settings.placeholders.priority_class,
        "terminationGracePeriodSeconds": 0,
        "automountServiceAccountToken": False,
        "securityContext": {
            "runAsNonRoot": True,
            "runAsUser": 65534,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    }


def _scheduling(demand: Demand, labels: dict[str, str], rack_label: str) -> Object:
    """The fields that make the autoscaler pick nodes which the real instance could use."""
    spec = demand.chain.spec
    workload = demand.workload
    affinity: Object = {}
    expressions = [
        {"key": key, "operator": "In", "values": [value] if isinstance(value, str) else list(value)}
        for key, value in workload.host_selector.items()
    ]
    if expressions:
        terms = [{"matchExpressions": expressions}]
        affinity["nodeAffinity"] = {_REQUIRED: {"nodeSelectorTerms": terms}}
    spreads = [(_CHAIN, spec.spread)]
    if isinstance(workload, Function):
        spreads += [(_FUNCTION, workload.spread), (_FUNCTION, spec.survives)]
    apart = [
        {
            "labelSelector": {"matchLabels": {group: labels[group]}},
            "topologyKey": rack_label if level == "rack" else _HOSTNAME,
        }
        for group, level in spreads
        if level != "none"
    ]
    if apart:
        affinity["podAntiAffinity"] = {_REQUIRED: apart}
    tolerations = described_pod(spec, workload)["spec"].get("tolerations", [])
    return {"affinity": affinity, "tolerations": tolerations}
