"""What Kubernetes can express, for the planner."""

import re
from dataclasses import dataclass
from typing import Literal

import orjson

from chainfit.model.chain import ChainSpec, ServiceChain, Workload
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, DISK, HOST_PORT, MEMORY, Resources
from chainfit_adapters.kubernetes.rendering.pod import described_pod, is_guaranteed, set_requests
from chainfit_adapters.kubernetes.requests import pod_requests

_REQUESTABLE = re.compile(rf"{CPU}|{MEMORY}|{DISK}|hugepages-\w+|[a-z0-9.-]+/[\w.-]{{1,63}}")


def _workloads(spec: ChainSpec) -> list[tuple[str, Workload]]:
    helpers = (("the balancer", spec.balancer), ("the merger", spec.merger))
    return [(f.name, f) for f in spec.functions] + [(name, w) for name, w in helpers if w]


@dataclass(frozen=True)
class KubernetesPlatform(Platform):
    name: str = "kubernetes"
    rentals: bool = False
    changes: Literal["in-place", "surge", "replace"] = "surge"
    moves_keep_state: bool = False

    def size(self, chain: ServiceChain, workload: Workload, asked: Resources) -> Resources:
        if not (chain.spec.kubernetes or workload.kubernetes):
            return asked
        template = described_pod(chain.spec, workload)
        set_requests(template, asked, guaranteed=False)
        return {CPU: 0} | pod_requests(template["spec"])

    def fingerprint(self, chain: ServiceChain, workload: Workload) -> object:
        template = orjson.dumps(described_pod(chain.spec, workload), option=orjson.OPT_SORT_KEYS)
        return template, is_guaranteed(chain.spec, workload)

    def validation_error(self, chain: ServiceChain) -> str | None:
        for name, workload in _workloads(chain.spec):
            for resource in workload.per_instance:
                if resource.startswith(HOST_PORT):
                    return (
                        f"{name} lists {resource}; on Kubernetes set hostPort in kubernetes.ports"
                    )
                if not _REQUESTABLE.fullmatch(resource):
                    return (
                        f"{name} needs {resource}, which a pod cannot request; "
                        f"Kubernetes names devices like example.com/{resource.lower()}"
                    )
        return None

    def notes(self, chain: ServiceChain) -> list[str]:
        return [
            f"{name} has a runtime class, whose overhead counts only once its pods exist"
            for name, workload in _workloads(chain.spec)
            if (chain.spec.kubernetes or workload.kubernetes)
            and "runtimeClassName" in described_pod(chain.spec, workload)["spec"]
        ]
