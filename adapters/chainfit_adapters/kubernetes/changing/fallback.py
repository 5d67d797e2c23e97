"""Going back to the last version that ran whole, after a change that nobody could finish."""

from contextlib import suppress
from dataclasses import replace

from chainfit.model.placement import Placement
from chainfit.model.quantity import CPU
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.removal import read_namespace, remove_all_but
from chainfit_adapters.kubernetes.changing.rollout import (
    NotReadyError,
    Rollouts,
    instance_of,
    pods_of,
)
from chainfit_adapters.kubernetes.changing.writes import is_current, set_route, write
from chainfit_adapters.kubernetes.client.api import Api
from chainfit_adapters.kubernetes.objects import Object, identity, is_shared
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, runs_as
from chainfit_adapters.kubernetes.rendering.manifests import (
    chain_objects,
    routes_among,
    unrecorded_objects,
)
from chainfit_adapters.kubernetes.rendering.records import decode
from chainfit_adapters.kubernetes.requests import pod_requests


def has_come_up(anchor: Object, api: Api) -> bool:
    """Whether Kubernetes has by now rolled out all of the recorded version by itself."""
    try:
        recorded = decode(
            objects.annotations_of(anchor)[objects.RECORD], anchor["metadata"]["namespace"]
        )
    except (KeyError, ValueError):
        return False
    for wanted in unrecorded_objects(recorded, {}).deployments:
        live = api.refreshed(wanted)
        if not (live and is_rolled_out(live) and (is_shared(live) or runs_as(live, wanted))):
            return False
    return True


def fall_back(record: str, chain: str, rollouts: Rollouts, locks: Locks) -> None:
    needed = []
    if record != objects.NONE:
        former = decode(record, rollouts.namespace)
        with locks.holding((rollouts.namespace, i.name) for i in former.instances if i.shared):
            needed = _reinstate(former, rollouts)
    remove_all_but(set(map(identity, needed)), chain, rollouts, locks)


def _reinstate(former: Placement, rollouts: Rollouts) -> list[Object]:
    api, chain = rollouts.api, former.key.name
    live = read_namespace(api, rollouts.namespace).live
    pods = rollouts.pods([instance.name for instance in former.instances])
    ready = [pod for pod in pods if objects.holds(pod, "Ready")]
    wanted = chain_objects(_where_it_runs(former, ready), routes_among(live, former))

    def put(*items: Object) -> None:
        for item in items:
            now = live.get(identity(item))
            if now and objects.is_shared_routes(item):
                set_route(api, now, chain, item)
            elif now and is_shared(item) and not pods_of(item, ready):
                continue  # other chains depend on it, so it only goes back to a pod that runs
            elif not (now and is_current(now, item)) or item is wanted.anchor:
                write(api, item, now)

    put(*wanted.routes, *wanted.deployments)
    # What does not come back is left to a repair, which may choose another host.
    with suppress(NotReadyError):
        rollouts.await_ready(set(map(instance_of, ready)))
    put(*reversed(wanted.switches), wanted.anchor)
    return wanted.all()


def _where_it_runs(former: Placement, ready: list[Object]) -> Placement:
    """A pod that still serves keeps its place, and a shared one the size that others gave it."""
    for pod in filter(is_shared, ready):
        shared = former.instance(instance_of(pod))
        former = former.with_instance(
            shared._replace(resources={CPU: 0} | pod_requests(pod["spec"]))
        )
    instances = []
    for instance, made in zip(
        former.instances, unrecorded_objects(former, {}).deployments, strict=True
    ):
        hosts = [pod["spec"]["nodeName"] for pod in pods_of(made, ready)]
        instances.append(instance._replace(host=hosts[0]) if hosts else instance)
    return replace(former, instances=tuple(instances))
