"""A move of one instance: the checks before it, and the records of the other chains after it."""

import time
from contextlib import suppress
from dataclasses import replace

from chainfit.errors import StalePlanError
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.deployed import Deployed
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.pods import is_running
from chainfit_adapters.kubernetes.changing.rollout import Rollouts
from chainfit_adapters.kubernetes.changing.transaction import Transaction, same_but_for_hosts
from chainfit_adapters.kubernetes.client.api import NODE, Api
from chainfit_adapters.kubernetes.objects import RECORD, Object, annotations_of, name_of
from chainfit_adapters.kubernetes.observing.disruption_budgets import covers, hold_on
from chainfit_adapters.kubernetes.observing.nodes import is_being_drained
from chainfit_adapters.kubernetes.rendering.deployment import deployment, pin_of, revision_of
from chainfit_adapters.kubernetes.rendering.manifests import chain_objects
from chainfit_adapters.kubernetes.rendering.records import decode
from chainfit_adapters.kubernetes.steering.selection import steering_of
from chainfit_adapters.transfer import ApiError


def move(migration: Migration, rollouts: Rollouts, locks: Locks) -> None:
    api = rollouts.api
    namespace = rollouts.namespace
    planned = migration.placements[0]
    planned = replace(planned, chain=planned.chain.in_namespace(namespace))
    wanted = deployment(steering_of(planned), planned.instance(migration.instance))
    labels = objects.labels_of(wanted["spec"]["template"])
    # A move never shows in a budget's status, so moves under one budget take turns.
    budgets = [
        (budget["kind"], namespace, name_of(budget))
        for budget in api.budgets(namespace)
        if covers(budget, labels) and not objects.is_ours(budget)
    ]

    def target(deployed: Deployed) -> Placement:
        _check_still_as_planned(deployed, wanted, migration)
        hold = hold_on(labels, api.budgets(namespace)) if budgets else ""
        if hold and not _is_being_drained(api, migration.source):
            raise StalePlanError(f"{migration.instance} cannot move now: {hold}")
        return _after_the_move(deployed, planned, migration)

    Transaction(rollouts, locks, only=migration.instance).run(planned, target, budgets)
    for placement in migration.placements[1:]:
        _record_new_paths(api, placement)


def _is_being_drained(api: Api, host: str) -> bool:
    # A list needs no permission beyond those for observing.
    return any(map(is_being_drained, api.items(NODE, fieldSelector=f"metadata.name={host}")))


def _check_still_as_planned(deployed: Deployed, wanted: Object, migration: Migration) -> None:
    name = migration.instance
    live = deployed.deployment(name)
    if live is None or not objects.is_ours(live):
        raise StalePlanError(f"{name} no longer exists")
    if pin_of(live) != migration.source:
        raise StalePlanError(f"{name} is no longer on {migration.source}")
    if revision_of(live) != revision_of(wanted):
        raise StalePlanError(f"{name} has changed since the move was planned")
    if not is_running(live, deployed.pods):
        raise StalePlanError(f"{name} is not ready")


def _after_the_move(deployed: Deployed, planned: Placement, migration: Migration) -> Placement:
    """The other instances stay where they are now, whichever moves the plan put before this one."""
    recorded = deployed.recorded()
    if not (recorded and same_but_for_hosts(recorded, planned)) or deployed.unfinished_from():
        raise StalePlanError(f"{planned.key} has changed since the move was planned")
    running = deployed.as_it_runs(recorded)
    moved = running.instance(migration.instance)
    moved = moved._replace(host=migration.target, moved_at=time.time())
    return replace(running.with_instance(moved), links=planned.links, recreated=planned.recreated)


def _record_new_paths(api: Api, placement: Placement) -> None:
    """Brings the record of a chain that shares the instance up to date, unless it has changed.

    A failure is ignored: the pin says where an instance is, and the planner renews stale paths.
    """
    for holder in chain_objects(placement, {}).record_holders():
        with suppress(ApiError, KeyError, ValueError):
            if (live := api.refreshed(holder)) is None:
                continue
            recorded = decode(annotations_of(live)[RECORD], placement.key.namespace)
            if same_but_for_hosts(recorded, placement):
                version = live["metadata"]["resourceVersion"]
                record = {RECORD: annotations_of(holder)[RECORD]}
                api.merge(live, {"metadata": {"resourceVersion": version, "annotations": record}})
