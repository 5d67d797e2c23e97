"""Removing what a chain no longer needs, or all of it."""

from collections.abc import Collection

from chainfit.model.change import Change
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.draining import await_drained, start_draining
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.pods import has_traffic, instance_of
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, MADE, POD, Api
from chainfit_adapters.kubernetes.objects import Identity, Object, identity, name_of
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.rendering.manifests import anchor_name
from chainfit_adapters.kubernetes.steering.selection import steering_of


def _of_chain(chain: str) -> str:
    return f"{objects.OURS},{objects.CHAIN}={objects.of_chain(chain)[objects.CHAIN]}"


def _read_namespace(api: Api, name: str, chain: str | None = None) -> Namespace:
    """All that is ours in it, or one chain's objects and the routes of the shared instances."""
    namespace = Namespace(name)
    if chain:
        for item in api.items(CONFIG_MAP, name, labelSelector=f"{objects.OURS},{objects.SHARED}"):
            namespace.add(item)
    selector = _of_chain(chain) if chain else objects.OURS
    for kind in MADE.values():
        for item in api.items(kind, name, labelSelector=selector):
            namespace.add(item)
    return namespace


def drain_surplus(change: Change, rollouts: Rollouts) -> None:
    """Drains the pods of instances that the chain no longer has, one function after another.

    They go in chain order, because a draining pod still needs its next hop.
    """
    if change.after is None:
        return
    steering = steering_of(change.after)
    kept = {instance.name for instance in change.after.instances}
    position = {i.name: (i.function, i.role) for i in change.removed}
    own = rollouts.api.items(POD, rollouts.namespace, labelSelector=_of_chain(rollouts.chain.name))
    # Instances that no record names, as `kubectl apply` leaves them, are drained last.
    waves: dict[object, list[Object]] = {key: [] for key in position.values()}
    for pod in own:
        if instance_of(pod) not in kept:
            waves.setdefault(position.get(instance_of(pod)), []).append(pod)
    for pods in waves.values():
        await_drained(start_draining(pods, steering, rollouts), steering, rollouts)
    # A shared pod keeps its role for its other chains. This chain's Services have left it already.
    if change.before:
        left = [i.name for i in change.before.instances if i.shared and i.name not in kept]
        await_drained(list(filter(has_traffic, rollouts.pods(left))), steering, rollouts)


def remove_all_but(needed: Collection[Identity], rollouts: Rollouts, locks: Locks) -> bool:
    """False if there was nothing else. The record goes last, so a run cut short can be repeated."""
    chain = rollouts.chain.name
    namespace = _read_namespace(rollouts.api, rollouts.namespace, chain)
    shared = namespace.shared_by(chain) | {
        instance.name
        for placement in namespace.recorded()
        for instance in placement.instances
        if instance.shared
    }
    left = sorted(name for name in shared if ("Deployment", name) not in needed)
    surplus = [
        item
        for item in namespace.live.values()
        if objects.CHAIN in objects.labels_of(item) and identity(item) not in needed
    ]
    anchor = [item for item in surplus if identity(item) == ("ConfigMap", anchor_name(chain))]
    deployments = [item for item in surplus if item["kind"] == "Deployment"]
    steering = [item for item in surplus if item not in anchor and item not in deployments]
    removed = list(map(name_of, deployments))
    if needed:  # A pod that is stopping may still send to its next hop.
        _delete(deployments, rollouts)
        rollouts.await_departures(removed)
        _delete(steering, rollouts)
    else:
        _delete([*steering, *deployments], rollouts)
    with locks.holding(("Deployment", rollouts.namespace, name) for name in left):
        removed += _leave(left, chain, rollouts)
        for item in anchor:
            rollouts.api.delete(item)
        # Two processes that remove the last two chains may each have counted on the other.
        removed += _leave([name for name in left if name not in removed], chain, rollouts)
    rollouts.await_departures(removed)
    return bool(surplus or left)


def _delete(items: list[Object], rollouts: Rollouts) -> None:
    for item in items:
        rollouts.progress(f"removing {' '.join(identity(item))}")
        rollouts.api.delete(item)


def _leave(shared: list[str], chain: str, rollouts: Rollouts) -> list[str]:
    """Takes the chain off these shared instances. Returns those that went, as it was their last."""
    if not shared:
        return []
    api = rollouts.api
    namespace = _read_namespace(api, rollouts.namespace)
    removed = []
    for name in shared:
        routes = namespace.live.get(("ConfigMap", name))
        if namespace.users_of(name) - {chain}:
            if routes and chain in routes.get("data", ()):
                api.merge(routes, {"data": {chain: None}})
            continue
        rollouts.progress(f"removing the shared instance {name}")
        for item in filter(None, (namespace.live.get(("Deployment", name)), routes)):
            api.delete(item)
        removed.append(name)
    return removed
