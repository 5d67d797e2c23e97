"""What Kubernetes can express, for the planner."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import orjson

from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.placement import Role
from chainfit.model.platform import HostRule, Platform
from chainfit.model.quantity import CPU, NOTHING, Resources
from chainfit_adapters.kubernetes.pod import described_pod, is_guaranteed
from chainfit_adapters.kubernetes.scheduling import validation
from chainfit_adapters.kubernetes.scheduling.facts import DEFAULT_NAMESPACE, ClusterFacts
from chainfit_adapters.kubernetes.scheduling.host_rules import host_rules
from chainfit_adapters.kubernetes.scheduling.sizing import PodSizer
from chainfit_adapters.kubernetes.scheduling.volumes import ONE_NODE
from chainfit_adapters.kubernetes.steering.transparent import drain_timeout


@dataclass(frozen=True)
class KubernetesPlatform(Platform):
    name: str = "kubernetes"
    rentals: bool = False
    changes: Literal["in-place", "surge", "replace"] = "surge"
    moves_keep_state: bool = False
    facts: ClusterFacts = field(default_factory=ClusterFacts, hash=False, repr=False)

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources | None:
        if self._is_plain(chain, workload):
            return asked
        return PodSizer(chain, workload, self.facts).size(asked)

    def overhead(self, chain: ServiceChain, workload: Workload) -> Resources:
        if self._is_plain(chain, workload):
            return NOTHING
        return PodSizer(chain, workload, self.facts).overhead()

    def exclusive(self, chain: ServiceChain, function: Function, moving: bool) -> frozenset[str]:
        if self._is_plain(chain, function):
            return frozenset()
        pod = validation.describe(chain, function, self.facts)
        claims = pod.claims_in_mode(ONE_NODE) if moving else ()
        return frozenset([*pod.exclusive(), *(f"the {ONE_NODE} claim {name}" for name in claims)])

    def max_instances(self, chain: ServiceChain, function: Function) -> int | None:
        if self._is_plain(chain, function):
            return None
        return 1 if validation.describe(chain, function, self.facts).why_unsplittable() else None

    def size_limit(self, chain: ServiceChain, workload: Workload) -> str | None:
        unsplittable = validation.describe(chain, workload, self.facts).why_unsplittable()
        clauses = (
            PodSizer(chain, workload, self.facts).refusal_when_whole(),
            unsplittable and f"it cannot be split, since {unsplittable}",
        )
        return "; ".join(filter(None, clauses)) or None

    def numa_demand(self, size: Resources) -> tuple[Resources, ...]:
        """The kubelet pins only whole CPUs, but aligns devices whatever the pod's CPU is."""
        if size.get(CPU, 0) % 1000 == 0:
            return (size,)
        return ({name: amount for name, amount in size.items() if name != CPU},)

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        template = orjson.dumps(described_pod(chain.spec, workload), option=orjson.OPT_SORT_KEYS)
        return template, is_guaranteed(chain.spec, workload)

    def wiring(
        self, chain: ServiceChain, stages: Sequence[Sequence[str]], function: str, role: Role
    ) -> object:
        if chain.spec.is_transparent:
            return chain.spec.function(function).mode, drain_timeout(chain.spec)
        return super().wiring(chain, stages, function, role)

    def keeps_state(self, chain: ServiceChain, function: Function) -> bool:
        """A tap's copies follow a hash that is not remembered, so it cannot drain."""
        return (
            chain.spec.is_transparent and function.mode != "tap" and drain_timeout(chain.spec) > 0
        )

    def host_rules(self, chain: ServiceChain, workload: Workload) -> tuple[HostRule, ...]:
        return tuple(host_rules(chain, workload, self.facts))

    def quota_usage(
        self, chain: ServiceChain, workload: Workload, resources: Resources
    ) -> Resources:
        return PodSizer(chain, workload, self.facts).quota_usage(resources)

    def validation_error(self, chain: ServiceChain) -> str | None:
        return next(validation.validation_errors(chain, self.facts), None)

    def notes(self, chain: ServiceChain) -> list[str]:
        return list(validation.notes(chain, self.facts))

    def _is_plain(self, chain: ServiceChain, workload: Workload) -> bool:
        """Whether the pod is one container that requests just what the workload asks for."""
        limited = (chain.key.namespace or DEFAULT_NAMESPACE) in self.facts.limit_ranges
        return not (limited or chain.spec.kubernetes or workload.kubernetes)
