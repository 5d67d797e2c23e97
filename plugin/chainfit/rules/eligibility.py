"""Which hosts a workload may start on, whatever is free there.

Selectors, taints, what the platform has refused and the platform's own filters are each a HostRule.
The ledger remembers each rule's answer for all hosts, so asking again costs next to nothing.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from chainfit.cluster.ledger import Ledger
from chainfit.cluster.network import Mask
from chainfit.model.chain import Function, ServiceChain, Workload
from chainfit.model.kubernetes import Toleration
from chainfit.model.platform import HostRule
from chainfit.model.substrate import Host, Taint
from chainfit.model.wording import some_of

_REASONS_SHOWN = 3


@dataclass(frozen=True)
class Selector:
    labels: tuple[tuple[str, tuple[str, ...]], ...]
    """Each key, with the values that will do."""

    @classmethod
    def of(cls, workload: Workload) -> "Selector":
        wanted = sorted(workload.host_selector.items())
        return cls(tuple((key, (v,) if isinstance(v, str) else v) for key, v in wanted))

    def refusal(self, host: Host) -> str | None:
        if all(host.labels.get(key) in values for key, values in self.labels):
            return None
        return f"it needs a host with {self}"

    def __str__(self) -> str:
        return ", ".join(f"{key}={' or '.join(values)}" for key, values in self.labels)


@dataclass(frozen=True)
class Taints:
    tolerations: tuple[Toleration, ...]
    soft: bool = False
    """Asks about PreferNoSchedule taints, instead of those that forbid a host."""

    @classmethod
    def of(cls, chain: ServiceChain, workload: Workload, soft: bool = False) -> "Taints":
        blocks = filter(None, (chain.spec.kubernetes, workload.kubernetes))
        return cls(tuple(toleration for block in blocks for toleration in block.tolerations), soft)

    def refusal(self, host: Host) -> str | None:
        keys = [
            taint.key
            for taint in host.taints
            if (taint.effect == "PreferNoSchedule") == self.soft and not self._tolerate(taint)
        ]
        return f"it does not tolerate the taints of its hosts: {some_of(keys)}" if keys else None

    def _tolerate(self, taint: Taint) -> bool:
        return any(
            toleration.effect in ("", taint.effect)
            and toleration.key in ("", taint.key)
            and (toleration.operator == "Exists" or toleration.value == taint.value)
            for toleration in self.tolerations
        )


@dataclass(frozen=True)
class Refused:
    """The platform has tried to start the workload on this host, and would not."""

    host: str
    message: str

    def refusal(self, host: Host) -> str | None:
        return str(self) if host.name == self.host else None

    def __str__(self) -> str:
        return f"{self.host} refused it: {self.message}"


def refusals_of(ledger: Ledger, chain: ServiceChain, workload: Workload) -> list[Refused]:
    """A balancer or merger avoids every host that has refused any part of its chain."""
    return [
        Refused(refusal.host, refusal.message)
        for refusal in ledger.refusals.get(chain.key, ())
        if not isinstance(workload, Function) or refusal.function == workload.name
    ]


def quote_refusals(ledger: Ledger, chain: ServiceChain, workloads: Iterable[Workload]) -> str:
    """The platform's own words, as clauses to append to a reason. Empty if it has refused none."""
    refused = dict.fromkeys(
        r for workload in workloads for r in refusals_of(ledger, chain, workload)
    )
    return "".join(f"; {refusal}" for refusal in list(refused)[:_REASONS_SHOWN])


def _rules_for(ledger: Ledger, chain: ServiceChain, workload: Workload) -> list[HostRule]:
    rules = list(ledger.platform.host_rules(chain, workload))
    if workload.host_selector:
        rules.insert(0, Selector.of(workload))
    if ledger.has_taints:
        rules.append(Taints.of(chain, workload))
    if ledger.refusals:
        rules += refusals_of(ledger, chain, workload)
    return rules


def eligible_hosts(ledger: Ledger, chain: ServiceChain, workload: Workload, among: Mask) -> Mask:
    """Returns `among` itself if no rule applies, which spares callers a look at every host."""
    for rule in _rules_for(ledger, chain, workload):
        among = among & ledger.allowed_by(rule)
    return among


def preferred_hosts(ledger: Ledger, chain: ServiceChain, workload: Workload, among: Mask) -> Mask:
    """Without those tainted PreferNoSchedule, which serve only if nothing else does."""
    if not ledger.has_taints:
        return among
    return among & ledger.allowed_by(Taints.of(chain, workload, soft=True))


def may_stay_on(workload: Workload, host: Host) -> bool:
    """For an instance that is there already, which a taint added since does not disturb."""
    return not (workload.host_selector and Selector.of(workload).refusal(host))


def why_no_host(
    ledger: Ledger, chain: ServiceChain, workload: Workload, name: str, among: Mask
) -> str:
    """For a workload that has no eligible host `among` these."""
    selector = Selector.of(workload)
    selected = ledger.allowed_by(selector)
    if not selected.any():
        return f"{name} needs a host with {selector}, and none of the {len(selected)} has that"
    if not (selected & among).any():
        return f"none of the {int(selected.sum())} hosts that {name} may use is schedulable"
    rules = _rules_for(ledger, chain, workload)
    reasons = Counter(
        next(filter(None, (rule.refusal(ledger.hosts[host]) for rule in rules)))
        for host in np.flatnonzero(selected & among)
    )
    listed = (
        reason if count == 1 else f"{reason} ({count} hosts)"
        for reason, count in reasons.most_common(_REASONS_SHOWN)
    )
    return f"no host accepts {name}: {'; '.join(listed)}"
