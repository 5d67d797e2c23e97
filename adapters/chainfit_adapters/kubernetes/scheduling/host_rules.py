"""The scheduler's filters that only Kubernetes knows, as rules for the planner."""

from collections.abc import Iterator

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.quantity import CPU
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.pod import described_pod
from chainfit_adapters.kubernetes.scheduling.facts import DEFAULT_NAMESPACE, ClusterFacts
from chainfit_adapters.kubernetes.scheduling.owners import owner_of_function
from chainfit_adapters.kubernetes.scheduling.selectors import (
    NODE_NAME,
    NodeRule,
    Requirement,
    described,
)
from chainfit_adapters.kubernetes.scheduling.volumes import claim_names, ephemeral_claims

_OS = "kubernetes.io/os"
_OS_LABELS = {_OS, f"beta.{_OS}", "node.kubernetes.io/windows-build"}
_NOT_WINDOWS = NodeRule(
    ((Requirement(_OS, "NotIn", frozenset(["windows"])),),),
    f"it is a Windows node, which needs hostSelector {{{_OS}: windows}}",
)


def host_rules(chain: ServiceChain, workload: Workload, facts: ClusterFacts) -> Iterator[NodeRule]:
    namespace = chain.key.namespace or DEFAULT_NAMESPACE
    template = described_pod(chain.spec, workload)
    pod = template["spec"]
    yield from _operating_system_and_runtime(pod, workload, facts)
    if selector := facts.namespace_node_selectors.get(namespace):
        yield NodeRule((selector,), f"its namespace allows only {described((selector,))}")
    named = (facts.storage.claims.get((namespace, name)) for name in claim_names(pod))
    replaced = None
    if isinstance(workload, Function) and workload.min_instances == 1:
        replaced = owner_of_function(chain, workload)
    for claim in (*filter(None, named), *ephemeral_claims(pod)):
        yield from facts.storage.rules(namespace, claim, replaced)
    if facts.anti_affinity:
        variants = list(_pod_labels(chain, workload, template))
        namespace_labels = facts.labels_of_namespace(namespace)
        for term, pod_by_domain in facts.anti_affinity.items():
            if any(term.repels(labels, namespace, namespace_labels) for labels in variants):
                yield term.rule(pod_by_domain)
    yield from _held_by_pods_that_stay(pod, workload, facts)


def _operating_system_and_runtime(
    pod: Object, workload: Workload, facts: ClusterFacts
) -> Iterator[NodeRule]:
    selected = set(workload.host_selector)
    name = str(pod.get("runtimeClassName"))
    if (runtime := facts.runtime_classes.get(name)) and runtime.node_selector:
        terms = (runtime.node_selector,)
        selected |= {requirement.key for requirement in runtime.node_selector}
        yield NodeRule(terms, f"its runtime class {name} needs {described(terms)}")
    system = pod["os"].get("name") if isinstance(pod.get("os"), dict) else None
    if system == "windows":
        windows = Requirement(_OS, "In", frozenset([system]))
        yield NodeRule(((windows,),), "its pod is for Windows")
    elif system or not selected & _OS_LABELS:
        # The scheduler would bind a Linux pod to a Windows node, where it then fails to start.
        yield _NOT_WINDOWS


def _pod_labels(
    chain: ServiceChain, workload: Workload, template: Object
) -> Iterator[dict[str, str]]:
    """The labels that the workload's pods may have. The name of an instance is not known yet."""
    common = {
        **template["metadata"].get("labels", {}),
        objects.MANAGED_BY: objects.MANAGER,
        objects.INSTANCE: "",
    }
    own = common | objects.of_chain(chain.key.name)
    if isinstance(workload, Function):
        function = {objects.FUNCTION: workload.name, objects.ROLE: "function"}
        yield own | function
        if workload.shared:
            yield common | function | {objects.SHARED: "true"}
    else:
        role = "balancer" if workload is chain.spec.balancer else "merger"
        for served in chain.spec.functions:
            yield own | {objects.FUNCTION: served.name, objects.ROLE: role}


def _held_by_pods_that_stay(
    pod: Object, workload: Workload, facts: ClusterFacts
) -> Iterator[NodeRule]:
    """The room of expendable pods counts as free, which it is not for a pod that cannot preempt."""
    priority = facts.priority_class(str(pod.get("priorityClassName")))
    preempts = priority.preempts and pod.get("preemptionPolicy") != "Never"
    if not facts.expendable or (preempts and priority.value >= 0):
        return
    pieces = workload.most_instances if isinstance(workload, Function) else 1
    least = {**workload.per_instance, CPU: (workload.cpu or 0) // pieces}
    full = frozenset(
        node
        for node, held in facts.expendable.items()
        if not (preempts and priority.value > held.highest_priority)
        and any(amount > held.free_beside.get(resource, 0) for resource, amount in least.items())
    )
    if full:
        reason = "its priority class cannot preempt the pods that hold the room"
        yield NodeRule(((Requirement(NODE_NAME, "NotIn", full),),), reason)
