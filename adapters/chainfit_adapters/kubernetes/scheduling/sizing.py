"""What one instance takes from its node, and which sizes admission lets it have."""

from collections.abc import Iterator
from copy import deepcopy

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import without_overhead
from chainfit.model.quantity import CPU, HOST_PORT, LARGEST, PODS, Resources
from chainfit_adapters.kubernetes.objects import Object
from chainfit_adapters.kubernetes.pod import (
    described_pod,
    is_guaranteed,
    listening_ports,
    set_requests,
    set_size,
)
from chainfit_adapters.kubernetes.requests import Amounts, add, pod_requests, running_containers
from chainfit_adapters.kubernetes.scheduling import limit_ranges
from chainfit_adapters.kubernetes.scheduling.facts import DEFAULT_NAMESPACE, ClusterFacts
from chainfit_adapters.kubernetes.scheduling.quotas import limits_usage

CORE = 1000


class PodSizer:
    """For the pods of one workload. `asked` is what the workload's own container needs."""

    def __init__(self, chain: ServiceChain, workload: Workload, facts: ClusterFacts) -> None:
        self._spec = chain.spec
        self._workload = workload
        self._facts = facts
        self._template = described_pod(chain.spec, workload)
        self._guaranteed = is_guaranteed(chain.spec, workload)
        self._ranges = facts.limit_ranges.get(chain.key.namespace or DEFAULT_NAMESPACE, ())

    def size(self, asked: Resources) -> Amounts | None:
        """The pod's requests with its overhead, or None if admission would refuse so much."""
        rendered = self._rendered_size(asked)
        if self._ranges and next(self._violations(rendered), None):
            return None
        add(rendered, self.overhead())
        return rendered

    def overhead(self) -> Amounts:
        """What the pod takes that its manifest does not request.

        The chains of a shared instance each keep a record of it and might disagree, so its
        overhead counts only once its pod exists.
        """
        if isinstance(self._workload, Function) and self._workload.shared:
            return {}
        pod = self._template["spec"]
        total = self._implied_host_ports()
        if runtime := self._facts.runtime_classes.get(str(pod.get("runtimeClassName"))):
            add(total, runtime.overhead)
        add(total, self._default_requests())
        return {resource: amount for resource, amount in total.items() if amount}

    def refusal(self, asked: Resources) -> str | None:
        """Why `size` is None."""
        return next(self._violations(self._rendered_size(asked)), None)

    def refusal_when_whole(self) -> str | None:
        """Why the workload cannot run at its fewest instances, if admission is why."""
        workload = self._workload
        pieces = workload.min_instances if isinstance(workload, Function) else 1
        cpu = LARGEST if workload.cpu is None else -(-workload.cpu // pieces)
        return self.refusal({**workload.per_instance, CPU: cpu}) if self._ranges else None

    def refusal_at_any_size(self) -> str | None:
        return self.refusal(self._smallest()) if self._ranges else None

    def admitted(self) -> Object:
        """The spec of the smallest pod, as it is once admitted."""
        return self._admitted(self._rendered_size(self._smallest()))

    def quota_usage(self, size: Resources) -> Resources:
        """Quotas count a pod as it is once admitted."""
        admitted = self._admitted(without_overhead(size, self.overhead()))
        return {**size, PODS: 1, **limits_usage(admitted)}

    def _smallest(self) -> Amounts:
        return {**self._workload.per_instance, CPU: 0 if self._workload.cpu == 0 else 1}

    def _requesting(self, asked: Resources) -> Object:
        template = deepcopy(self._template)
        set_requests(template, asked, self._guaranteed)
        pod: Object = template["spec"]
        return pod

    def _rendered_size(self, asked: Resources) -> Amounts:
        """What the manifest requests in all."""
        own = dict(asked)
        if self._ranges:
            admitted = limit_ranges.with_defaults(self._requesting(own), self._ranges)
            least = limit_ranges.least_requests(admitted, self._ranges)
            own = {r: max(n, least.get(r, 0)) if n else 0 for r, n in own.items()}
        if self._has_dedicated_cores():
            own[CPU] = -(-own[CPU] // CORE) * CORE
        pod = self._requesting(own)
        rendered = {CPU: 0} | pod_requests(pod)
        if self._ranges and pod.get("initContainers"):
            # The defaults of an init container may make it the largest part of the pod.
            peak = pod_requests(limit_ranges.with_defaults(pod, self._ranges))
            for resource, amount in without_overhead(peak, self._default_requests()).items():
                rendered[resource] = max(rendered.get(resource, 0), amount)
        return rendered

    def _default_requests(self) -> Amounts:
        """What LimitRanges give to the running containers that state no request."""
        if not self._ranges:
            return {}
        pod = self._sized(pod_requests(self._requesting(self._smallest())))
        running = {"containers": running_containers(pod)}
        stated = pod_requests(running)
        admitted = pod_requests(limit_ranges.with_defaults(running, self._ranges))
        return {resource: amount - stated.get(resource, 0) for resource, amount in admitted.items()}

    def _sized(self, rendered: Resources) -> Object:
        template = deepcopy(self._template)
        set_size(template, rendered, self._guaranteed)
        pod: Object = template["spec"]
        return pod

    def _admitted(self, rendered: Resources) -> Object:
        return limit_ranges.with_defaults(self._sized(rendered), self._ranges)

    def _violations(self, rendered: Resources) -> Iterator[str]:
        return limit_ranges.violations(self._admitted(rendered), self._ranges)

    def _has_dedicated_cores(self) -> bool:
        """The kubelet pins only guaranteed containers with whole CPUs, which a split keeps."""
        function = self._workload
        if not (self._guaranteed and isinstance(function, Function) and function.cpu):
            return False
        return function.cpu % CORE == 0 and not function.cpu_sizes

    def _implied_host_ports(self) -> Amounts:
        """A pod in the node's network binds the ports it listens on, stated in its spec or not."""
        pod = self._template["spec"]
        if pod.get("hostNetwork") is not True:
            return {}
        listeners: list[Workload] = [self._workload]
        if self._workload is self._spec.balancer:
            listeners = [f for f in self._spec.functions if f.most_instances > 1]
        stated = pod_requests(pod)
        ports = (port for listener in listeners for port in listening_ports(self._spec, listener))
        taken = (f"{HOST_PORT}{protocol}/{number}" for protocol, number in ports)
        return {port: 1 for port in taken if port not in stated}
