"""The one procedure that carries out a Change: for an apply, for a move, and for the way back.

1. Write the record, so that wherever the process dies the chain is found unfinished, not unknown.
2. Start the new instances. If they fail, no running pod has been touched.
3. Start the successors of the instances that restart or move, and keep their old pods running.
4. Replace the instances that must stop first, one at a time.
5. Switch the traffic over.
6. Drain the old pods, and let them stop.

Every write is skipped if the object is already as wanted, so the procedure also repairs a chain and
finishes a change that was cut short. What the chain no longer needs is removed by `removal`.
"""

from collections.abc import Collection, Sequence
from copy import deepcopy
from functools import cached_property
from itertools import groupby

from chainfit.model.change import Change
from chainfit.model.quantity import SECOND
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.deployed import Deployed
from chainfit_adapters.kubernetes.changing.draining import (
    await_drained,
    cancel_draining,
    start_draining,
)
from chainfit_adapters.kubernetes.changing.pods import current_pods, has_traffic, outdated_pods
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.changing.writes import is_current, set_route, write
from chainfit_adapters.kubernetes.objects import FORMER, Identity, Object, identity, name_of
from chainfit_adapters.kubernetes.rendering.deployment import (
    holds_old_pod,
    pin_of,
    revision_of,
    runs_as,
    set_rollout,
)
from chainfit_adapters.kubernetes.rendering.manifests import acts_as, chain_objects, routes_among
from chainfit_adapters.kubernetes.rendering.stop_hooks import (
    add_stop_hook,
    stop_hook_for,
    stop_hook_of,
)
from chainfit_adapters.kubernetes.steering.selection import steering_of

_TAKEOVER_SECONDS = 60
"""How long old pods outlast their drain if the process dies. Another can finish it meanwhile."""


class Procedure:
    def __init__(
        self,
        change: Change,
        deployed: Deployed,
        rollouts: Rollouts,
        owner: Object | None = None,
        only: str | None = None,
        unawaited: Collection[str] = (),
    ) -> None:
        """With `only`, no other instance's pod is touched. The `unawaited` may stay unready."""
        self.change = change
        self._steps = {step.instance.name: step for step in change.steps}
        self._live = dict(deployed.live)
        self._pods = deployed.pods
        self._rollouts = rollouts
        self._owner = owner
        self._only = only
        self._unawaited = unawaited
        self._edited: set[str] = set()
        """Instances whose Deployment was edited by hand, so that their pod only looks current."""
        self.needed: set[Identity] = set()
        """The chain's objects, once the change has been carried out."""
        self.replaced: list[Object] = []
        """The Deployments whose old pods were told to stop."""

    def carry_out(self, former: str | None) -> None:
        """`former` is stored beside the record until the end."""
        placement = self.change.after
        if placement is None:
            return
        steering = steering_of(placement)
        wanted = chain_objects(placement, routes_among(self._live, placement))
        for item in wanted.all():
            # A shared instance outlives any one chain, so it gets no owner.
            if self._owner and not objects.is_shared(item):
                item["metadata"]["ownerReferences"] = [self._owner]
        if former:
            objects.annotate(wanted.anchor, FORMER, former)
        deployments = [item for item in wanted.deployments if self._is_in_scope(item)]
        new = [item for item in deployments if identity(item) not in self._live]
        changing = [item for item in deployments if item not in new and self._is_changing(item)]
        recreated = [item for item in changing if self._steps[name_of(item)].stops_first]
        surging = [item for item in changing if item not in recreated]
        inner = wanted.switches[len(steering.entry_names()) :]

        self._put(wanted.anchor, *wanted.routes)
        self._put(*(switch for switch in inner if identity(switch) not in self._live))
        for item in deployments:
            cancel_draining(item, self._pods, self._rollouts)
        self._start(new)
        self._surge(surging, steering.drain_seconds)
        for item in recreated:
            self._recreate(item)
        self._await([item for item in deployments if self._takes_over_traffic(item)])
        self._put(*reversed(wanted.switches))
        self._drain_old_pods(surging)
        self.settle(deployments)
        if objects.annotations_of(anchor := self._live[identity(wanted.anchor)]).get(FORMER):
            self._rollouts.api.merge(anchor, {"metadata": {"annotations": {FORMER: None}}})
        self.needed = set(map(identity, wanted.all()))

    def _is_in_scope(self, wanted: Object) -> bool:
        """Beside `only`, a Deployment is written just if that leaves its pods alone."""
        if self._only in (None, name_of(wanted)):
            return True
        live = self._live.get(identity(wanted))
        return bool(live and acts_as(live, wanted) and not holds_old_pod(live))

    def _is_changing(self, wanted: Object) -> bool:
        """A kept instance changes too if its Deployment was edited, or its old pod still runs."""
        if self._only not in (None, name_of(wanted)):
            return False
        return (
            self._steps[name_of(wanted)].action != "keep"
            or not acts_as(self._live[identity(wanted)], wanted)
            or any(map(has_traffic, outdated_pods(wanted, self._pods)))
        )

    def _takes_over_traffic(self, wanted: Object) -> bool:
        """Whether the change stops another instance of its function."""
        function = self._steps[name_of(wanted)].instance.function
        return any(instance.function == function for instance in self.change.removed)

    def _start(self, new: list[Object]) -> None:
        """A ready pod of a running chain gets traffic at once, so its next hop starts before it."""
        waves = [new]
        if self.change.before:
            waves = [list(wave) for _, wave in groupby(reversed(new), key=_function_and_role)]
        for wave in waves:
            for item in wave:
                self._put_deployment(item)
            self._await(wave)

    def _surge(self, deployments: list[Object], drain_seconds: float) -> None:
        hold = drain_seconds + _TAKEOVER_SECONDS
        # The first successor to turn ready may have to wait for the last.
        if len(deployments) > 1:
            hold += self._rollouts.settings.ready_timeout / SECOND
        for item in deployments:
            serving = any(map(has_traffic, outdated_pods(item, self._pods)))
            self._put_deployment(item, hold_seconds=hold if serving else 0)
        self._await(deployments)

    def _recreate(self, wanted: Object) -> None:
        assert self.change.after is not None
        instance = self._steps[name_of(wanted)].instance
        # Draining the only instance of a function would just make the gap longer.
        if len(self.change.after.instances_of(instance.function)) > 1:
            self._drain_old_pods([wanted], with_successors=False)
        self._put_deployment(wanted, stops_first=True)
        self._await([wanted])

    def _drain_old_pods(self, deployments: list[Object], with_successors: bool = True) -> None:
        assert self.change.after is not None
        awaited = self._awaited(deployments)
        old = [pod for item in awaited for pod in outdated_pods(item, self._pods)]
        steering = steering_of(self.change.after)
        draining = start_draining(old, steering, self._rollouts)
        await_drained(draining, steering, self._rollouts, awaited if with_successors else ())

    def settle(self, deployments: Sequence[Object]) -> None:
        """Writes the Deployments as they are between changes, which lets their old pods stop."""
        for item in deployments:
            self._put_deployment(item)
            if self._only in (None, name_of(item)) and outdated_pods(item, self._pods):
                self.replaced.append(item)

    def _awaited(self, deployments: list[Object]) -> list[Object]:
        return [item for item in deployments if name_of(item) not in self._unawaited]

    def _await(self, deployments: list[Object]) -> None:
        self._rollouts.await_ready(self._awaited(deployments), self._pods, self._edited)

    def _put_deployment(
        self, wanted: Object, hold_seconds: float = 0, stops_first: bool = False
    ) -> None:
        name = name_of(wanted)
        live = self._live.get(identity(wanted))
        if live and revision_of(live) == revision_of(wanted) and not runs_as(live, wanted):
            self._edited.add(name)
        if not (live and acts_as(live, wanted)):
            verb = "replacing" if live else "starting"
            self._rollouts.progress(f"{verb} {name} on {pin_of(wanted)}")
        item = deepcopy(wanted)
        set_rollout(item, stops_first, hold_seconds)
        add_stop_hook(item["spec"]["template"], self._stop_hook(wanted, live))
        step = self._steps.get(name)
        if step and step.action == "move" and step.instance.moved_at:
            objects.annotate(item, objects.MOVED_AT, objects.timestamp(step.instance.moved_at))
        self._put(item)

    def _stop_hook(self, wanted: Object, live: Object | None) -> str | None:
        """A pod that is to stay keeps the hook that it has, since another would restart it."""
        if live and acts_as(live, wanted):
            return stop_hook_of(live["spec"]["template"])
        if staying := current_pods(wanted, self._pods):
            return stop_hook_of(staying[0])
        return self._best_stop_hook

    @cached_property
    def _best_stop_hook(self) -> str:
        return stop_hook_for([str(self._rollouts.api.call("GET", "/version").get("gitVersion"))])

    def _put(self, *items: Object) -> None:
        api = self._rollouts.api
        for item in items:
            live = self._live.get(identity(item))
            if live and is_current(live, item):
                continue
            if live and objects.is_shared_routes(item):
                self._live[identity(item)] = set_route(api, live, self._rollouts.chain.name, item)
            else:
                self._live[identity(item)] = write(api, item, live)


def _function_and_role(deployment: Object) -> tuple[str, str]:
    labels = objects.labels_of(deployment)
    return labels[objects.FUNCTION], labels[objects.ROLE]
