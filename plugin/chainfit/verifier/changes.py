"""What a change may do to the instances that run: doNotMove, loss of state, the failover guard."""

from collections.abc import Mapping
from dataclasses import dataclass

from chainfit.model.chain import Function
from chainfit.model.placement import Instance, Placement
from chainfit.model.platform import Platform
from chainfit.model.substrate import Host
from chainfit.verifier.hosts import has_labels
from chainfit.verifier.structure import Violation, Walk


@dataclass(frozen=True)
class Transition:
    """From one placement of a chain to the next."""

    before: Placement
    after: Placement
    platform: Platform
    hosts: Mapping[str, Host]
    migrating: bool
    """The move is a migration, which on some platforms keeps what a new copy would lose."""

    def check(self, failover: str) -> None:
        fails_over = failover == "always" or (failover == "auto" and self.platform.safe_failover)
        successors = {instance.name: instance for instance in self.after.instances}
        functions = {function.name: function for function in self.after.chain.spec.functions}
        for old in self.before.instances:
            function = functions.get(old.function)
            if function is None or old.state == "missing":
                continue
            host = self.hosts.get(old.host)
            if host is None or host.down:
                if not fails_over:
                    self._check_fenced(old, successors.get(old.name))
            elif old.state != "waiting" and not old.rented:
                self._check_running(old, successors.get(old.name), function)
                self._check_overlap(old, successors.get(old.name), function)

    def _check_fenced(self, old: Instance, new: Instance | None) -> None:
        """Its host may only be cut off, so nothing may start that could do the same work twice."""
        running = {instance.name for instance in self.before.instances}
        added = (i for i in self.after.instances_of(old.function) if i.name not in running)
        if (new and self.replaces(old, new)) or (old.role == "function" and any(added)):
            raise Violation(f"{old.name} may still be running on the failed host {old.host}")

    def _check_running(self, old: Instance, new: Instance | None, function: Function) -> None:
        moves = new is not None and new.host != old.host
        if moves and (self.after.chain.spec.do_not_move or function.do_not_move):
            raise Violation(f"{old.name} is marked doNotMove")
        if old.role != "function" or not function.stateful or function.allow_state_loss:
            return
        platform = self.platform
        if platform.keeps_state(self.after.chain, function):
            return
        carried = platform.moves_keep_state and (self.migrating or platform.changes == "in-place")
        selected = has_labels(self.hosts[old.host], function)
        if new is None and old.shared:
            before, after = ((p.chain.spec, p.platform) for p in (self.before, self.after))
            needless = selected and before == after
        elif new is None:
            needless = self._could_stay(old, function)
        else:
            in_place = new._replace(host=old.host)
            needless = moves and not carried and selected and not self.replaces(old, in_place)
        if needless:
            raise Violation(f"{old.name} would lose its state, though its spec lets it stay")

    def _check_overlap(self, old: Instance, new: Instance | None, function: Function) -> None:
        """Two copies that run at once must not both hold a fixed address or the like."""
        if new is None or old.role != "function" or old.shared or old.name in self.after.recreated:
            return
        moving = new.host != old.host
        held = self.platform.exclusive(self.after.chain, function, moving)
        if held and self.replaces(old, new):
            was = self.before.chain.spec.function(old.function)
            if both := held & self.platform.exclusive(self.before.chain, was, moving):
                raise Violation(f"two copies of {old.name} would have {min(both)}")

    def _could_stay(self, old: Instance, function: Function) -> bool:
        """Whether nothing that its owner asked for calls for fewer instances."""
        count = len(self.before.instances_of(function.name))
        was = self.before.chain.spec.function(function.name)
        if count > function.most_instances or function.min_instances < was.min_instances:
            return False
        if function.shared or self.before.platform != self.after.platform:
            return False
        survival = (self.before.chain.spec.survives, self.after.chain.spec.survives)
        if survival in (("rack", "host"), ("rack", "none"), ("host", "none")):
            return False
        demands = [Walk(p, self.platform).demands[function.name] for p in (self.before, self.after)]
        return demands[1] >= demands[0]

    def replaces(self, old: Instance, new: Instance) -> bool:
        """Whether `new` needs a copy of its own, where `old` runs now."""
        if (old.host, old.resources) != (new.host, new.resources):
            return True
        before = self.before
        after = self.after
        if new.shared or (before.chain is after.chain and before.stages == after.stages):
            return False
        platform = self.platform
        was, now = (
            (
                platform.fingerprint(placement.chain, new.workload(placement.chain.spec)),
                platform.wiring(placement.chain, placement.stages, new.function, new.role),
            )
            for placement in (before, after)
        )
        return was != now
