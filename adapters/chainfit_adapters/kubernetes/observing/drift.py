"""How a recorded chain is really doing.

Its objects are rendered again from the record and compared with the live ones, and its pods tell
which instances run.
"""

from dataclasses import replace
from typing import NamedTuple

from chainfit.errors import PlatformError
from chainfit.model.placement import Instance, Placement
from chainfit.model.quantity import CPU
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.objects import Object, identity, labels_of
from chainfit_adapters.kubernetes.observing.disruption_budgets import hold_on
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.rendering.deployment import (
    holds_old_pod,
    pin,
    pin_of,
    revision_of,
    runs_as,
    size_of,
)
from chainfit_adapters.kubernetes.rendering.manifests import (
    ChainObjects,
    acts_as,
    routes_among,
    unrecorded_objects,
)
from chainfit_adapters.kubernetes.steering.selection import steering_of


class ObservedChain(NamedTuple):
    placement: Placement
    """With the host, state and hold of each instance as they are now."""
    outdated: set[str]
    """Instances whose Deployment must be written anew, so that none of their pods will stay."""
    warnings: list[str]


def observe_chain(namespace: Namespace, recorded: Placement, complete: bool) -> ObservedChain:
    """`complete` is whether Services and ConfigMaps were read, so that an absence is a loss."""
    pinned = tuple(_as_pinned(namespace, instance) for instance in recorded.instances)
    placement = replace(recorded, instances=pinned)
    try:
        wanted = unrecorded_objects(placement, routes_among(namespace.live, placement))
    except PlatformError as error:
        lost = replace(placement, instances=tuple(map(_missing, pinned)))
        return ObservedChain(lost, set(), [str(error)])
    instances = [
        _with_state(namespace, instance, deployment)
        for instance, deployment in zip(pinned, wanted.deployments, strict=True)
    ]
    outdated = {instance.name for instance in instances if instance.state == "missing"}
    warnings = [warning for i in instances if (warning := _unfinished_move(namespace, i))]
    if complete and (fault := _drift_beside_instances(namespace, placement, wanted)):
        warnings.append(f"chain {placement.key}: {fault}; apply the chain to mend that")
        if not outdated:
            # A chain has no state of its own, so its first instance shows the drift.
            first = instances[0]
            drifted = first._replace(state="drifted", hold=fault)
            instances[0] = _missing(first) if first.state == "waiting" else drifted
    observed = replace(placement, instances=tuple(instances))
    if not observed.ready:
        observed = replace(observed, serving=_still_serves(namespace, recorded))
    return ObservedChain(observed, outdated, warnings)


def give_up_change(namespace: Namespace, recorded: Placement) -> Placement:
    """The version to go back to if a change is unfinished, and otherwise `recorded`.

    Where a pod of that version still serves, `namespace` is edited to show its Deployment as it
    was, so that the pod counts as the instance and is kept.
    """
    former = namespace.former(recorded)
    if former is None:
        return recorded
    for deployment in unrecorded_objects(former, {}).deployments:
        key = identity(deployment)
        serving = (pod for pod in namespace.pods.get(key[1], ()) if pod.ready)
        pod = next((pod for pod in serving if pod.revision == revision_of(deployment)), None)
        if pod and key in namespace.live:
            deployment["spec"]["template"]["spec"]["affinity"] = pin(pod.node)
            namespace.live[key] = namespace.live[key] | {"spec": deployment["spec"]}
    return former


def _as_pinned(namespace: Namespace, instance: Instance) -> Instance:
    """The instance on the host that its Deployment names, which a move may have changed."""
    live = namespace.live.get(("Deployment", instance.name))
    if live is None:
        return instance
    if instance.shared:
        # Another chain may have resized it since this chain's record was written.
        sized = {CPU: 0} | size_of(live)
        instance = instance._replace(resources=dict.fromkeys(instance.resources, 0) | sized)
    return instance._replace(host=pin_of(live) or instance.host, moved_at=_moved_at(live))


def _with_state(namespace: Namespace, instance: Instance, wanted: Object) -> Instance:
    live = namespace.live.get(identity(wanted))
    if not live or objects.is_terminating(live) or not pin_of(live):
        return _missing(instance)
    pod = namespace.current_pod(instance)
    if not runs_as(live, wanted):
        # Someone edited the Deployment. While its pod serves, the instance must keep its host.
        if pod and pod.ready and revision_of(live) == revision_of(wanted):
            return instance._replace(state="drifted", hold="its Deployment was edited")
        return _missing(instance)
    hold = hold_on(labels_of(live["spec"]["template"]), namespace.budgets)
    settled = pod and pod.ready and not holds_old_pod(live)
    return instance._replace(
        state="waiting" if pod is None else "ready" if settled else "starting",
        # A move keeps the number of ready pods, and without it the drain would never end.
        hold="" if instance.host in namespace.draining_hosts else hold,
    )


def _unfinished_move(namespace: Namespace, instance: Instance) -> str | None:
    if instance.state in ("waiting", "starting"):
        for pod in namespace.pods.get(instance.name, ()):
            if pod.ready and pod.node != instance.host:
                return (
                    f"{namespace.name}/{instance.name} is moving to {instance.host} and still runs "
                    f"on {pod.node}; applying its chain finishes the move or undoes it"
                )
    return None


def _drift_beside_instances(
    namespace: Namespace, placement: Placement, wanted: ChainObjects
) -> str | None:
    """The first object, Deployments of instances aside, that is missing, altered or left over."""
    for item in (wanted.anchor, *wanted.routes, *wanted.switches):
        live = namespace.live.get(identity(item))
        if live is None or not acts_as(live, item):
            return f"{' '.join(identity(item))} is {'altered' if live else 'missing'}"
    if objects.annotations_of(namespace.live[identity(wanted.anchor)]).get(objects.FORMER):
        return "its last change is unfinished"
    chain = placement.key.name
    needed = set(map(identity, wanted.all()))
    for item in namespace.objects_of(chain):
        if identity(item) not in needed and not objects.is_terminating(item):
            return f"{' '.join(identity(item))} is left over"
    if left := namespace.shared_by(chain) - {instance.name for instance in placement.instances}:
        return f"its route through {min(left)} is left over"
    return None


def _still_serves(namespace: Namespace, recorded: Placement) -> bool:
    """Whether the last version that ran whole still has its steering and a ready pod throughout."""
    version = namespace.former(recorded) or recorded
    return all(
        any(pod.ready for pod in namespace.pods.get(instance.name, ()))
        for instance in version.instances
    ) and all(name in namespace.live for name in steering_of(version).switch_names())


def _missing(instance: Instance) -> Instance:
    return instance._replace(state="missing")


def _moved_at(live: Object) -> float | None:
    try:
        return objects.seconds(objects.annotations_of(live)[objects.MOVED_AT])
    except (KeyError, ValueError):
        return None
