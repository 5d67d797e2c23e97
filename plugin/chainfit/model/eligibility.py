"""Which hosts a workload may run on, whatever is free there."""

from typing import NamedTuple

from chainfit.model.chain import ChainSpec, Workload
from chainfit.model.kubernetes import Toleration
from chainfit.model.substrate import Host, Taint


class HostFilter(NamedTuple):
    selector: tuple[tuple[str, str], ...] = ()
    tolerations: tuple[Toleration, ...] = ()

    def selects(self, host: Host) -> bool:
        return all(host.labels.get(key) == value for key, value in self.selector)

    def repelled_by(self, host: Host) -> list[Taint]:
        return [
            taint
            for taint in host.taints
            if taint.effect != "PreferNoSchedule"
            and not any(_tolerates(toleration, taint) for toleration in self.tolerations)
        ]

    def admits(self, host: Host) -> bool:
        return self.selects(host) and not (host.taints and self.repelled_by(host))


UNFILTERED = HostFilter()


def _tolerates(toleration: Toleration, taint: Taint) -> bool:
    return (
        toleration.effect in ("", taint.effect)
        and toleration.key in ("", taint.key)
        and (toleration.operator == "Exists" or toleration.value == taint.value)
    )


def host_filter(spec: ChainSpec, workload: Workload) -> HostFilter:
    if not (workload.host_selector or workload.kubernetes or spec.kubernetes):
        return UNFILTERED
    blocks = filter(None, (spec.kubernetes, workload.kubernetes))
    tolerations = tuple(toleration for block in blocks for toleration in block.tolerations)
    return HostFilter(tuple(sorted(workload.host_selector.items())), tolerations)
