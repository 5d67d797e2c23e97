"""Moving an instance: its pin changes, and the new pod is ready before the old one goes."""

import time

from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.rollout import NotReadyError, Rollouts, pods_of
from chainfit_adapters.kubernetes.changing.writes import repin
from chainfit_adapters.kubernetes.client.api import DEPLOYMENT, Api
from chainfit_adapters.kubernetes.objects import MOVED_AT, RECORD, Object, annotations_of, identity
from chainfit_adapters.kubernetes.observing.disruption_budgets import covers, hold_on
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, pin_of, revision_of
from chainfit_adapters.kubernetes.rendering.manifests import chain_objects
from chainfit_adapters.kubernetes.rendering.records import decode
from chainfit_adapters.transfer import ApiError


def move(migration: Migration, rollouts: Rollouts, locks: Locks) -> None:
    api, namespace, name = rollouts.api, rollouts.namespace, migration.instance
    deployments = chain_objects(migration.placements[0], {}).deployments
    wanted = next(item for item in deployments if identity(item)[1] == name)
    labels = objects.labels_of(wanted["spec"]["template"])
    # A move never shows in a budget's status, so moves under one budget take turns.
    budgets = [identity(budget) for budget in api.budgets(namespace) if covers(budget, labels)]
    with locks.holding((namespace, thing) for thing in (name, *budgets)):
        live = _still_as_planned(api.get(DEPLOYMENT, namespace, name), wanted, migration)
        if budgets and (hold := hold_on(labels, api.budgets(namespace))):
            raise StalePlanError(f"{name} cannot move now: {hold}")
        try:
            repin(api, live, migration.target, objects.timestamp(time.time()))
            rollouts.await_ready([name])
        except (ApiError, NotReadyError, KeyboardInterrupt) as failure:
            _go_back(live, migration.source, rollouts.patient(), failure)
            raise
        for placement in migration.placements:
            _note_new_paths(api, placement)
        rollouts.await_departures((), [name])


def _still_as_planned(live: Object | None, wanted: Object, migration: Migration) -> Object:
    name = migration.instance
    if live is None or not objects.is_ours(live):
        raise StalePlanError(f"{name} no longer exists")
    if pin_of(live) != migration.source:
        raise StalePlanError(f"{name} is no longer on {migration.source}")
    if revision_of(live) != revision_of(wanted):
        raise StalePlanError(f"{name} has changed since the move was planned")
    if not is_rolled_out(live):
        raise StalePlanError(f"{name} is not ready")
    return live


def _go_back(live: Object, source: str, rollouts: Rollouts, failure: BaseException) -> None:
    name = identity(live)[1]
    rollouts.progress(f"keeping {name} on {source}")
    try:
        now = rollouts.api.refreshed(live)
        if now is None or pin_of(now) == source:
            return
        # The attempt keeps its time, so that a move that fails is not tried again at once.
        repin(rollouts.api, live, source, annotations_of(now).get(MOVED_AT))
        rollouts.await_ready([name])
        rollouts.await_departures((), [name])
    except (ApiError, NotReadyError) as error:
        raise PlatformError(
            f"{str(failure) or 'interrupted'}. Pinning {name} to {source} again failed too: {error}"
        ) from None


def _note_new_paths(api: Api, placement: Placement) -> None:
    """Brings the record up to date, unless the chain has changed meanwhile."""
    for holder in chain_objects(placement, {}).record_holders():
        try:
            live = api.refreshed(holder)
            if live and _records_the_same_shape(live, placement):
                version = live["metadata"]["resourceVersion"]
                record = {RECORD: annotations_of(holder)[RECORD]}
                api.merge(live, {"metadata": {"resourceVersion": version, "annotations": record}})
        except ApiError:
            continue  # the move is done: the pin says where an instance is, and paths are mended


def _records_the_same_shape(holder: Object, placement: Placement) -> bool:
    try:
        recorded = decode(annotations_of(holder)[RECORD], placement.key.namespace)
    except (KeyError, ValueError):
        return False
    names = [[instance.name for instance in p.instances] for p in (recorded, placement)]
    return recorded.chain.spec == placement.chain.spec and names[0] == names[1]


def undo_stalled_moves(deployments: list[Object], rollouts: Rollouts) -> None:
    """Pins each to the node where its pod is still ready: its mover died before it could."""
    pods = rollouts.pods([identity(live)[1] for live in deployments])
    undone = []
    for live in deployments:
        ready = {p["spec"]["nodeName"] for p in pods_of(live, pods) if objects.holds(p, "Ready")}
        if ready and pin_of(live) not in ready:
            rollouts.progress(f"keeping {identity(live)[1]} on {min(ready)}")
            repin(rollouts.api, live, min(ready), annotations_of(live).get(MOVED_AT))
            undone.append(identity(live)[1])
    rollouts.await_ready(undone)
    rollouts.await_departures((), undone)
