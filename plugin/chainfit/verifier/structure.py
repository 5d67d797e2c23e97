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
    spec, stages = placement.chain.spec, placement.stages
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
        self._flows: dict[tuple[str, str], float] = {}
        self._copyable: set[tuple[str, str]] = set()
        self._follow(placement)
        if self._unmet or len({i.name for i in placement.instances}) < len(placement.instances):
            raise Violation("it has instances that the chain does not call for")
        self._check_links(placement)

    def _follow(self, placement: Placement) -> None:
        spec = self._spec
        functions = {function.name: function for function in spec.functions}
        senders, rate = [INGRESS] if spec.ingress else [], float(spec.bandwidth)
        for stage in placement.stages:
            outputs, widest, kept = [], 0.0, 1.0
            for name in stage:
                function = functions[name]
                bps = rate if function.bandwidth is None else function.bandwidth
                receivers = self._visit(function, senders, bps, in_layer=len(stage) > 1)
                outputs.append((receivers, bps * function.traffic_ratio))
                widest, kept = max(widest, bps), min(kept * function.traffic_ratio, LARGEST)
            senders, rate = outputs[0][0], min(widest * kept, LARGEST)
            if len(stage) > 1 and spec.merger:
                senders = self._helper(stage[0], "merger", spec.merger, sum(b for _, b in outputs))
                for branch, bps in outputs:
                    self._connect(branch, senders, bps)
        for i, share in enumerate(spec.egress_shares() if spec.egress else ()):
            self._connect(senders, [egress_name(i, len(spec.egress))], rate * share)

    def _visit(
        self, function: Function, senders: list[str], bps: float, in_layer: bool
    ) -> list[str]:
        own = self._unmet.pop((function.name, "function"), [])
        count = len(own)
        if not function.min_instances <= count <= function.most_instances:
            raise Violation(f"{function.name} has {count} instances")
        cpu = self._cpu(function, bps, function.packet_time or 0)
        for instance in own:
            if instance.load is not None and not (function.shared and count == 1):
                raise Violation(f"{function.name} may not be shared")
            self._meet(instance, function, cpu / count, bps / count)
        receivers = [instance.name for instance in own]
        if self._balancer and count > 1 and count == len(senders):
            lanes = list(zip(senders, receivers, strict=True))
            self._flows |= dict.fromkeys(lanes, bps / count)
            self._copyable.update(lanes if in_layer else ())
            return receivers
        front = receivers
        if self._balancer and count > 1:
            front = self._helper(function.name, "balancer", self._balancer, bps)
        self._connect(senders, front, bps)
        if front is not receivers:
            self._connect(front, receivers, bps)
        if in_layer and len(front) == 1:
            self._copyable.update((sender, front[0]) for sender in senders)
        return receivers

    def _helper(self, function: str, role: str, workload: Workload, bps: float) -> list[str]:
        found = self._unmet.pop((function, role), [])
        if len(found) != 1 or found[0].load is not None:
            raise Violation(f"{function} needs one {role} of its own")
        self._meet(found[0], workload, self._cpu(workload, bps, nanoseconds=1300), bps)
        return [found[0].name]

    def _cpu(self, workload: Workload, bps: float, nanoseconds: int) -> float:
        if workload.cpu is not None:
            return workload.cpu
        return min(bps / 8 / self._spec.packet_size * nanoseconds / 1e6, LARGEST)

    def _meet(self, instance: Instance, workload: Workload, cpu: float, bps: float) -> None:
        self.met.append((instance, workload, bps))
        if instance.rented:
            return
        given = instance.resources.get(CPU, 0) if instance.load is None else instance.load
        if given < cpu * (1 - 1e-12):
            raise Violation(f"{instance.name} has too little cpu")
        for resource, amount in workload.per_instance.items():
            if instance.resources.get(resource, 0) < amount:
                raise Violation(f"{instance.name} has too little {resource}")

    def _connect(self, senders: list[str], receivers: list[str], bps: float) -> None:
        for sender in senders:
            for receiver in receivers:
                self._flows[sender, receiver] = bps / (len(senders) * len(receivers))

    def _check_links(self, placement: Placement) -> None:
        flows = self._flows
        for source, target, bps, _, multicast, _ in placement.links:
            expected = min(flows.pop((source, target), -2), LARGEST)
            if not expected * (1 - 1e-12) <= bps <= expected * (1 + 1e-12) + 1:
                raise Violation(f"the steering does not send {bps} bps from {source} to {target}")
            if multicast and (source, target) not in self._copyable:
                raise Violation(f"the traffic from {source} to {target} is no copy")
        if flows:
            raise Violation("the link from {} to {} is missing".format(*next(iter(flows))))
