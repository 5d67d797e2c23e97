"""What is wrong with a chain's pods whatever is free, and what their owner should know."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.quantity import (
    CPU,
    DISK,
    HOST_PORT,
    MEMORY,
    format_amount,
    kubernetes_amount,
)
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.pod import (
    described_pod,
    is_guaranteed,
    overrides_own_networks,
    stated_limits,
)
from chainfit_adapters.kubernetes.requests import amounts
from chainfit_adapters.kubernetes.scheduling.addresses import Address, static_addresses
from chainfit_adapters.kubernetes.scheduling.facts import DEFAULT_NAMESPACE, ClusterFacts
from chainfit_adapters.kubernetes.scheduling.owners import owner_of_function
from chainfit_adapters.kubernetes.scheduling.sizing import PodSizer
from chainfit_adapters.kubernetes.scheduling.volumes import ONE_NODE, ONE_POD, claim_names
from chainfit_adapters.kubernetes.steering.transparent import pod_fault

_USUAL = {CPU, MEMORY, DISK}
_REQUESTABLE = re.compile(
    rf"{CPU}|{MEMORY}|{DISK}|hugepages-[1-9][0-9]*([KMGT]i|[kMGT])?|[a-z0-9.-]+/[\w.-]{{1,63}}"
)


class PodDescription(NamedTuple):
    """One workload of a chain, with the cluster that it is to run in."""

    chain: ServiceChain
    workload: Workload
    facts: ClusterFacts
    template: Object

    @property
    def name(self) -> str:
        if isinstance(self.workload, Function):
            return self.workload.name
        return "the balancer" if self.workload is self.chain.spec.balancer else "the merger"

    @property
    def namespace(self) -> str:
        return self.chain.key.namespace or DEFAULT_NAMESPACE

    @property
    def fewest_pods(self) -> int:
        if isinstance(self.workload, Function):
            return self.workload.min_instances
        return 1

    def addresses(self) -> list[Address]:
        annotations = self.template["metadata"].get("annotations", {})
        return list(static_addresses(annotations, self.namespace))

    def claims_in_mode(self, mode: str) -> list[str]:
        known = self.facts.storage.claims
        claims = (known.get((self.namespace, name)) for name in claim_names(self.template["spec"]))
        return [claim.name for claim in claims if claim and claim.exclusive_to == mode]

    def exclusive(self) -> list[str]:
        """What only one pod at a time may have."""
        return [
            *(f"the static address {address}" for address in self.addresses()),
            *(f"the {ONE_POD} claim {self.namespace}/{c}" for c in self.claims_in_mode(ONE_POD)),
        ]

    def why_unsplittable(self) -> str | None:
        if exclusive := self.exclusive():
            return f"it has {exclusive[0]}"
        if self.fewest_pods == 1 and (claims := self.claims_in_mode(ONE_NODE)):
            return f"only one node can mount its claim {claims[0]}"
        return None


def describe(chain: ServiceChain, workload: Workload, facts: ClusterFacts) -> PodDescription:
    return PodDescription(chain, workload, facts, described_pod(chain.spec, workload))


def _pods_of(chain: ServiceChain, facts: ClusterFacts) -> list[PodDescription]:
    """Those of the workloads that have pod settings. The others have nothing to check."""
    spec = chain.spec
    workloads = filter(None, (*spec.functions, spec.balancer, spec.merger))
    limited = (chain.key.namespace or DEFAULT_NAMESPACE) in facts.limit_ranges
    return [
        describe(chain, workload, facts)
        for workload in workloads
        if limited
        or spec.kubernetes
        or workload.kubernetes
        or workload.per_instance.keys() - _USUAL
    ]


def validation_errors(chain: ServiceChain, facts: ClusterFacts) -> Iterator[str]:
    holders: dict[str, list[str]] = defaultdict(list)
    for function in () if chain.spec.is_transparent else chain.spec.functions:
        if function.mode != "routed":
            yield f"{function.name} is a {function.mode}; set kubernetes.steering: transparent"
    for pod in _pods_of(chain, facts):
        yield from _resource_errors(pod)
        if chain.spec.is_transparent and (fault := pod_fault(pod.template["spec"])):
            yield f"{pod.name} {fault}"
        yield from _addresses_in_use(pod)
        if overrides_own_networks(chain.spec, pod.workload):
            yield (
                f"{pod.name} gets Multus networks from both kubernetes.networks and an annotation "
                "in its podTemplate; name them all in one of the two"
            )
        if refusal := PodSizer(chain, pod.workload, facts).refusal_at_any_size():
            yield f"the pods of {pod.name} would be refused: {refusal}"
        for thing in dict.fromkeys(pod.exclusive()):
            holders[thing] += [pod.name] * pod.fewest_pods
    for thing, names in holders.items():
        if len(names) > 1:
            whose = " and ".join(dict.fromkeys(names))
            yield f"only one pod can have {thing}, but {len(names)} pods of {whose} would"


def _resource_errors(pod: PodDescription) -> Iterator[str]:
    for resource, amount in pod.workload.per_instance.items():
        if resource.startswith(HOST_PORT):
            yield f"{pod.name} lists {resource}; on Kubernetes set hostPort in kubernetes.ports"
        elif not _REQUESTABLE.fullmatch(resource):
            yield (
                f"{pod.name} needs {resource}, which a pod cannot request; "
                f"Kubernetes names devices like example.com/{resource.lower()}"
            )
        elif resource.startswith("hugepages-"):
            page = kubernetes_amount(resource, resource.removeprefix("hugepages-"))
            if amount % page:
                # A small number is most likely meant as a count of pages.
                pages = amount if amount < 2**16 else -(-amount // page)
                meant = format_amount(resource, pages * page)
                yield (
                    f"{pod.name} needs {format_amount(resource, amount)} of {resource}, which is "
                    f"counted in bytes of whole pages; write {meant}"
                )


def _addresses_in_use(pod: PodDescription) -> Iterator[str]:
    if not isinstance(pod.workload, Function):
        return
    own = owner_of_function(pod.chain, pod.workload)
    for address in pod.addresses():
        holders = pod.facts.addresses.get(address, set())
        if holders and not any(h.namespace == pod.namespace and h.owner == own for h in holders):
            holder = min(f"{entry.namespace}/{entry.pod}" for entry in holders)
            yield f"{pod.name} needs the address {address}, which the pod {holder} has"


def notes(chain: ServiceChain, facts: ClusterFacts) -> Iterator[str]:
    for pod in _pods_of(chain, facts):
        yield from _unseen_objects(pod)
        yield from _guarantee_notes(pod)
        yield from _limit_notes(pod)
        shared = isinstance(pod.workload, Function) and pod.workload.shared
        if shared and pod.template["spec"].get("hostNetwork") is True:
            yield f"{pod.name} is shared, so only the ports that it names count on its node"
        if pod.fewest_pods > 1:
            for claim in pod.claims_in_mode(ONE_NODE):
                yield f"only one node can mount the claim {claim}, which all of {pod.name} needs"
        if pod.template["spec"].get("resourceClaims"):
            yield f"{pod.name} claims devices through DRA, so a node may turn out to lack them"


def _unseen_objects(pod: PodDescription) -> Iterator[str]:
    spec = pod.template["spec"]
    runtime = spec.get("runtimeClassName")
    if runtime and str(runtime) not in pod.facts.runtime_classes:
        yield (
            f"{pod.name} has the runtime class {runtime}, which chainfit cannot see, so its "
            "overhead counts only once its pods exist"
        )
    for name in claim_names(spec):
        if (pod.namespace, name) not in pod.facts.storage.claims:
            yield (
                f"{pod.name} mounts the claim {name}, which chainfit cannot see, so its volume "
                "had no say in the choice of a node"
            )


def _guarantee_notes(pod: PodDescription) -> Iterator[str]:
    if not is_guaranteed(pod.chain.spec, pod.workload):
        return
    spec = PodSizer(pod.chain, pod.workload, pod.facts).admitted()
    for position, container in enumerate((*spec["containers"], *spec.get("initContainers", ()))):
        requests = amounts(container["resources"]["requests"])
        limits = amounts(container["resources"]["limits"])
        loose = [r for r in (CPU, MEMORY) if not 0 < limits.get(r, 0) == requests.get(r)]
        if not loose:
            continue
        if position:
            cause = (
                f"its container {container['name']} has no {loose[0]} limit equal to its request"
            )
        elif loose[0] in stated_limits(pod.chain.spec, pod.workload):
            cause = f"it has a {loose[0]} limit of its own"
        else:
            cause = f"it states no {loose[0]}" + ("; set perInstance.memory" * (loose == [MEMORY]))
        yield f"{pod.name} will not be of the Guaranteed class: {cause}"


def _limit_notes(pod: PodDescription) -> Iterator[str]:
    most = {**pod.workload.per_instance, CPU: (pod.workload.cpu or 0) // pod.fewest_pods}
    for resource, limit in stated_limits(pod.chain.spec, pod.workload).items():
        if most.get(resource, 0) > limit:
            yield (
                f"the {resource} limit of {pod.name} rises to the request of any instance that "
                f"needs more than {format_amount(resource, limit)}"
            )
