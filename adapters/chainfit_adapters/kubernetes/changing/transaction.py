"""Brings a chain to a placement, or else back to the last version that ran whole.

There is one way back: the Change is reversed and carried out by the same procedure. The former
record is stored beside the new one until the end, so a later process can go back as well.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

from chainfit.errors import PlatformError
from chainfit.model.change import Change, diff
from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.deployed import Deployed, stored_versions
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.pods import instance_of, is_ready
from chainfit_adapters.kubernetes.changing.procedure import Procedure
from chainfit_adapters.kubernetes.changing.removal import drain_surplus, remove_all_but
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.objects import Object, name_of
from chainfit_adapters.kubernetes.platform import KubernetesPlatform
from chainfit_adapters.kubernetes.rendering.deployment import stops_first
from chainfit_adapters.kubernetes.rendering.manifests import unrecorded_objects
from chainfit_adapters.kubernetes.rendering.records import decode, encode


class Transaction:
    """One attempt to change one chain."""

    def __init__(
        self, rollouts: Rollouts, locks: Locks, owner: Object | None = None, only: str | None = None
    ) -> None:
        """With `only`, no other instance's pod is touched."""
        self._rollouts = rollouts
        self._locks = locks
        self._owner = owner
        self._only = only
        self._versions: list[Placement] = []
        """Every version whose objects the change, or the way back, may touch."""
        self._finished: Procedure | None = None
        """The change, or the way back from it, once that has been carried out."""

    def apply(self, placement: Placement) -> None:
        deployed = self.run(placement, lambda deployed: placement)
        # An instance that the change did not touch is no reason to undo it, so it is awaited last.
        wanted = unrecorded_objects(placement, {}).deployments
        self._rollouts.await_ready(wanted, deployed.pods)

    def run(
        self,
        planned: Placement,
        target: Callable[[Deployed], Placement],
        more_locks: Iterable[Hashable] = (),
    ) -> Deployed:
        """`target` says where to go, given what is deployed. Returns what was deployed before."""
        # The chain's lock is always taken first, so nesting the two cannot deadlock.
        with self._locks.holding([self._rollouts.chain]):
            self._versions = [planned, *stored_versions(self._rollouts)]
            try:
                with self._locks.holding([*self._shared_instances(), *more_locks]):
                    deployed = Deployed(self._versions, self._rollouts)
                    if (recorded := deployed.recorded()) and recorded not in self._versions:
                        # The anchor is lost, and a copy of the record may name more objects.
                        self._versions.append(recorded)
                        deployed = Deployed(self._versions, self._rollouts)
                    self._change_or_go_back(deployed, target(deployed))
            except (PlatformError, KeyboardInterrupt) as failure:
                self._while_going_back(failure, self._clean_up)
                raise
            self._clean_up()
        return deployed

    def _shared_instances(self) -> list[Hashable]:
        return [
            ("Deployment", self._rollouts.namespace, instance.name)
            for version in self._versions
            for instance in version.instances
            if instance.shared and self._only in (None, instance.name)
        ]

    def _change_or_go_back(self, deployed: Deployed, after: Placement) -> None:
        deployed.check_may_write(after)
        unfinished = deployed.unfinished_from()
        before = self._last_whole_version(deployed, unfinished, after)
        in_use = [
            instance
            for instance in deployed.as_it_runs(after).instances
            if instance.shared and deployed.deployment(instance.name)
        ]
        change = diff(before, after, KubernetesPlatform(), in_use)
        # Where only hosts change, the pods themselves show the way back.
        former = None
        if unfinished or not (before and same_but_for_hosts(before, after)):
            former = encode(before) if before else objects.NONE
        procedure = Procedure(change, deployed, self._rollouts, self._owner, self._only)
        try:
            self._carry_out(procedure, former)
        except (PlatformError, KeyboardInterrupt) as failure:
            self._rollouts.progress(f"undoing the change to {after.key}")
            self._rollouts = self._rollouts.patient()
            self._while_going_back(failure, lambda: self._go_back(change, deployed, former))
            raise

    def _last_whole_version(
        self, deployed: Deployed, unfinished: str | None, after: Placement
    ) -> Placement | None:
        if unfinished == objects.NONE or not deployed.exists:
            return None
        if unfinished:
            return deployed.as_it_runs(decode(unfinished, self._rollouts.namespace))
        # A chain whose record is lost is treated as a repair: there is nothing else to go back to.
        return deployed.as_it_runs(deployed.recorded() or after)

    def _carry_out(self, procedure: Procedure, former: str | None) -> None:
        procedure.carry_out(former)
        self._finished = procedure

    def _clean_up(self) -> None:
        """Removal comes last and apart, because it cannot be undone and takes locks of its own."""
        if self._finished is None:
            return
        self._rollouts.await_departures(replaced=self._finished.replaced)
        if self._only is None:
            drain_surplus(self._finished.change, self._rollouts)
            remove_all_but(self._finished.needed, self._rollouts, self._locks)

    def _go_back(self, failed: Change, at_first: Deployed, former: str | None) -> None:
        assert failed.after is not None
        now = Deployed(self._versions, self._rollouts)
        if failed.before:
            now.check_may_write(failed.before)
        recreated = {
            name
            for (kind, name), live in at_first.live.items()
            if kind == "Deployment" and stops_first(live)
        }
        back = replace(
            failed,
            before=failed.before and now.where_it_runs(failed.before),
            after=replace(failed.after, recreated=failed.after.recreated | recreated),
        ).reversed()
        # What did not run before is left to a repair, which may choose another host.
        ran = recreated | {instance_of(pod) for pod in at_first.pods if is_ready(pod)}
        unawaited = {step.instance.name for step in back.steps} - ran
        procedure = Procedure(back, now, self._rollouts, self._owner, self._only, unawaited)
        procedure.settle(_joined_as_they_were(failed))
        self._carry_out(procedure, former)

    def _while_going_back(self, failure: BaseException, step: Callable[[], None]) -> None:
        try:
            step()
        except PlatformError as error:
            raise PlatformError(
                f"{str(failure) or 'interrupted'}. Undoing the change failed too: {error}. "
                f"Apply or delete {self._rollouts.chain} to finish"
            ) from None


def same_but_for_hosts(one: Placement, other: Placement) -> bool:
    """Shared instances may also differ in size, since other chains resize them."""

    def shape(placement: Placement) -> object:
        sizes = [(i.name, None if i.shared else i.resources) for i in placement.instances]
        return placement.chain.spec, placement.stages, sizes

    return shape(one) == shape(other)


def _joined_as_they_were(failed: Change) -> list[Object]:
    """The Deployments of the shared instances that the change resized in order to join them."""
    assert failed.after is not None
    own = {instance.name for instance in failed.before.instances} if failed.before else set()
    joined = {
        step.before.name: step.before
        for step in failed.of("restart", "move")
        if step.before and step.before.name not in own
    }
    placement = failed.after
    for instance in joined.values():
        placement = placement.with_instance(instance)
    deployments = unrecorded_objects(placement, {}).deployments
    return [item for item in deployments if name_of(item) in joined]
