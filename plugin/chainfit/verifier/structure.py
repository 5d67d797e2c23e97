"""Whether a placement is the chain that was asked for: its order, instances and traffic."""

from collections.abc import Iterator
from itertools import combinations

from chainfit.model.chain import ChainSpec, Function, Workload
from chainfit.model.names import INGRESS, egress_name
from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform
from chainfit.model.quantity import CPU, LARGEST


class Violation(Exception):
    pass


def check_order(placement: Placement, platform: Platform) -> None:
    spec = placement.chain.spec
    stages = placement.stages
    listed = [function.name for function in spec.functions]
    visited = [name for stage in stages for name in stage]
    if visited != listed and (spec.order == "fixed" or sorted(visited) != sorted(listed)):
        raise Violation(f"the stages {visited} are not the functions {listed}")
    stage_of = {name: i for i, stage in enumerate(stages) for name in stage}
    for function in spec.functions:
        for earlier in function.after:
            if stage_of[earlier] >= stage_of[function.name]:
                raise Violation(f"{function.name} does not come after {earlier}")
    for a, b in _pairs_in_layers(placement) if len(stages) < len(listed) else ():
        if not (platform.layers and spec.merger):
            raise Violation("nothing may run in parallel here")
        if a.name not in b.parallel_with and b.name not in a.parallel_with:
            raise Violation(f"{a.name} may not run beside {b.name}")


def _is_rounded_up(exact: float, stated: int) -> bool:
    exact = min(exact, LARGEST)
    return exact * (1 - 1e-12) <= stated <= exact * (1 + 1e-12) + 1


def _pairs_in_layers(placement: Placement) -> Iterator[tuple[Function, Function]]:
    for stage in placement.stages:
        yield from combinations(map(placement.chain.spec.function, stage), 2)


class Walk:
    """Follows the traffic through the stages, checking the instances that it meets."""

    def __init__(self, placement: Placement, platform: Platform) -> None:
        self._spec: ChainSpec = placement.chain.spec
        self._balancer = self._spec.balancer if platform.lanes else None
        self._unmet: dict[tuple[str, str], list[Instance]] = {}
        for instance in placement.instances:
            self._unmet.setdefault((instance.function, instance.role), []).append(instance)
        self.met: list[tuple[Instance, Workload, float]] = []
        """Each instance, with what it runs and the traffic that it receives."""
        self.demands: dict[str, float] = {}
        """The total CPU that each function needs."""
        self._survives = self._spec.survives != "none"
        self._flows: dict[tuple[str, str], tuple[float, float]] = {}
        """By source and target, the traffic there and back."""
        self._copyable: set[tuple[str, str]] = set()
        self._follow(placement)
        if self._unmet or len({i.name for i in placement.instances}) < len(placement.instances):
            raise Violation("it has instances that the chain does not call for")
        self._check_links(placement)

    def _follow(self, placement: Placement) -> None:
        spec = self._spec
        functions = {function.name: function for function in spec.functions}
        senders = [INGRESS] if spec.ingress else []
        rate = float(spec.bandwidth)
        for stage in placement.stages:
            outputs = []
            widest = 0.0
            kept = 1.0
            for name in stage:
                function = functions[name]
                bps = rate if function.bandwidth is None else function.bandwidth
                receivers = self._visit(function, senders, bps, in_layer=len(stage) > 1)
                outputs.append((receivers, bps * function.traffic_ratio))
                widest = max(widest, bps)
                kept = min(kept * function.traffic_ratio, LARGEST)
            if functions[stage[0]].mode == "tap":
                continue
            senders = outputs[0][0]
            rate = min(widest * kept, LARGEST)
            if len(stage) > 1 and spec.merger:
                senders = self._helper(stage[0], "merger", spec.merger, sum(b for _, b in outputs))
                for branch, bps in outputs:
                    self._connect(branch, senders, bps, spec.return_bandwidth)
        for i, share in enumerate(spec.egress_shares() if spec.egress else ()):
            self._connect(
                senders,
                [egress_name(i, len(spec.egress))],
                rate * share,
                spec.return_bandwidth * share,
            )

    def _visit(
        self, function: Function, senders: list[str], bps: float, in_layer: bool
    ) -> list[str]:
        own = self._unmet.pop((function.name, "function"), [])
        count = len(own)
        if not function.min_instances <= count <= function.most_instances:
            raise Violation(f"{function.name} has {count} instances")
        cpu = self._cpu(function, bps, function.packet_time or 0)
        self.demands[function.name] = cpu
        for instance in own:
            if instance.load is not None and not (function.shared and count == 1):
                raise Violation(f"{function.name} may not be shared")
            self._meet(instance, function, cpu / count, bps / count)
        receivers = [instance.name for instance in own]
        reply = float(self._spec.return_bandwidth)
        if function.mode == "tap":
            bps = bps + reply
            reply = 0
        if self._balancer and count > 1 and count == len(senders) and not self._survives:
            lanes = list(zip(senders, receivers, strict=True))
            self._flows |= dict.fromkeys(lanes, (bps / count, reply / count))
            self._copyable.update(lanes if in_layer else ())
            return receivers
        front = receivers
        if self._balancer and count > 1:
            front = self._helper(function.name, "balancer", self._balancer, bps)
        self._connect(senders, front, bps, reply)
        if front is not receivers:
            self._connect(front, receivers, bps, reply)
        if in_layer and len(front) == 1:
            self._copyable.update((sender, front[0]) for sender in senders)
        return receivers

    def _helper(self, function: str, role: str, workload: Workload, bps: float) -> list[str]:
        found = self._unmet.pop((function, role), [])
        if len(found) != 1 + self._survives or any(helper.shared for helper in found):
            raise Violation(
                f"{function} needs {'two' if self._survives else 'one'} {role} of its own"
            )
        for helper in found:
            cpu = self._cpu(workload, bps, nanoseconds=1300)
            self._meet(helper, workload, cpu, bps / len(found))
        return [helper.name for helper in found]

    def _cpu(self, workload: Workload, bps: float, nanoseconds: int) -> float:
        if workload.cpu is not None:
            return workload.cpu
        packets = (bps + self._spec.return_bandwidth) / 8 / self._spec.packet_size
        return min(packets * nanoseconds / 1e6, LARGEST)

    def _meet(self, instance: Instance, workload: Workload, cpu: float, bps: float) -> None:
        self.met.append((instance, workload, bps))
        if instance.rented:
            return
        for_traffic = instance.resources.get(CPU, 0) - workload.per_instance.get(CPU, 0)
        given = for_traffic if instance.load is None else instance.load
        if given < cpu * (1 - 1e-12):
            raise Violation(f"{instance.name} has too little cpu")
        for resource, amount in workload.per_instance.items():
            if instance.resources.get(resource, 0) < amount:
                raise Violation(f"{instance.name} has too little {resource}")

    def _connect(self, senders: list[str], receivers: list[str], bps: float, reply: float) -> None:
        pairs = len(senders) * len(receivers)
        for sender in senders:
            for receiver in receivers:
                self._flows[sender, receiver] = (bps / pairs, reply / pairs)

    def _check_links(self, placement: Placement) -> None:
        flows = self._flows
        for source, target, bps, _, multicast, reply in placement.links:
            there, back = flows.pop((source, target), (-2, -2))
            if not _is_rounded_up(there, bps):
                raise Violation(f"the steering does not send {bps} bps from {source} to {target}")
            if reply != back and not _is_rounded_up(back, reply):
                raise Violation(f"the replies from {target} to {source} are not {reply} bps")
            if multicast and (source, target) not in self._copyable:
                raise Violation(f"the traffic from {source} to {target} is no copy")
        if flows:
            raise Violation("the link from {} to {} is missing".format(*next(iter(flows))))
