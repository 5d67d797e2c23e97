"""Removing what a chain no longer needs, or all of it."""

from collections.abc import Collection

from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.client.api import CONFIG_MAP, MADE, Api
from chainfit_adapters.kubernetes.objects import Identity, identity
from chainfit_adapters.kubernetes.observing.namespace import Namespace
from chainfit_adapters.kubernetes.rendering.manifests import anchor_name


def read_namespace(api: Api, name: str, chain: str | None = None) -> Namespace:
    """All that is ours in it, or one chain's objects and the routes of the shared instances."""
    namespace, selector = Namespace(name), objects.OURS
    if chain:
        for item in api.items(CONFIG_MAP, name, labelSelector=f"{selector},{objects.SHARED}"):
            namespace.add(item)
        selector += f",{objects.CHAIN}={objects.of_chain(chain)[objects.CHAIN]}"
    for kind in MADE.values():
        for item in api.items(kind, name, labelSelector=selector):
            namespace.add(item)
    return namespace


def remove_all_but(
    needed: Collection[Identity], chain: str, rollouts: Rollouts, locks: Locks
) -> bool:
    """False if there was nothing else. The record goes last, so a run cut short can be repeated."""
    api, namespace = rollouts.api, read_namespace(rollouts.api, rollouts.namespace, chain)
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
    removed = [item["metadata"]["name"] for item in surplus if item["kind"] == "Deployment"]
    for item in surplus:
        if item not in anchor:
            rollouts.progress(f"removing {' '.join(identity(item))}")
            api.delete(item)
    with locks.holding((rollouts.namespace, name) for name in left):
        removed += _leave(left, chain, rollouts)
        for item in anchor:
            api.delete(item)
        # Two processes that remove the last two chains may each have counted on the other.
        removed += _leave([name for name in left if name not in removed], chain, rollouts)
    rollouts.await_departures(removed)
    return bool(surplus or left)


def _leave(shared: list[str], chain: str, rollouts: Rollouts) -> list[str]:
    """Returns those that went, having had no other chain."""
    if not shared:
        return []
    api, namespace, removed = rollouts.api, read_namespace(rollouts.api, rollouts.namespace), []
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
