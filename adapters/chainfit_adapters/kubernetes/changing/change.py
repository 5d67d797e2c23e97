"""Bringing one chain to a placement, or back to what it was.

The record is written first. Wherever the process dies, the next observation compares the objects
with that record, and so finds the chain unfinished rather than unknown. The former record is kept
beside it until the end, so that whoever fails to finish the change can still go back.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from chainfit.errors import PlatformError, StalePlanError
from chainfit.model.placement import Placement
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.changing.fallback import fall_back, has_come_up
from chainfit_adapters.kubernetes.changing.locks import Locks
from chainfit_adapters.kubernetes.changing.moves import undo_stalled_moves
from chainfit_adapters.kubernetes.changing.removal import remove_all_but
from chainfit_adapters.kubernetes.changing.rollout import NotReadyError, Rollouts
from chainfit_adapters.kubernetes.changing.writes import as_it_was, is_current, set_route, write
from chainfit_adapters.kubernetes.objects import (
    FORMER,
    Identity,
    Object,
    annotations_of,
    identity,
    labels_of,
)
from chainfit_adapters.kubernetes.rendering.deployment import is_rolled_out, pin_of
from chainfit_adapters.kubernetes.rendering.manifests import (
    acts_as,
    chain_objects,
    routes_among,
    way_back,
)
from chainfit_adapters.kubernetes.steering.selection import steering_of
from chainfit_adapters.transfer import ApiError

_READERS = 8
_FAILURES = (ApiError, NotReadyError, KeyboardInterrupt)


def _name(item: Object) -> str:
    return identity(item)[1]


class Change:
    def __init__(self, placement: Placement, owner: Object | None, rollouts: Rollouts) -> None:
        self._placement, self._owner, self._rollouts = placement, owner, rollouts
        self._api, self._chain = rollouts.api, placement.key.name
        self._wanted = chain_objects(placement, {})
        self._before: dict[Identity, Object] = {}
        self._written: list[Object] = []
        self._inherited: str | None = None
        """The former record that an unfinished change has left."""

    def carry_out(self, locks: Locks) -> None:
        shared = (instance.name for instance in self._placement.instances if instance.shared)
        try:
            with locks.holding((self._rollouts.namespace, name) for name in shared):
                self._read()
                try:
                    self._advance()
                except _FAILURES as failure:
                    if not self._inherited:
                        self._undo_after(failure, self._undo)
                    raise
        except _FAILURES as failure:
            if former := self._inherited:
                self._undo_after(
                    failure, lambda: fall_back(former, self._chain, self._rollouts, locks)
                )
            raise
        remove_all_but(set(map(identity, self._wanted.all())), self._chain, self._rollouts, locks)
        self._rollouts.await_departures((), list(map(_name, self._restarted())))

    def _read(self) -> None:
        names = self._wanted.all()
        with ThreadPoolExecutor(_READERS) as readers:
            found = list(readers.map(self._api.refreshed, names))
        for wanted, live in zip(names, found, strict=True):
            if live:
                _check_is_ours(live, wanted)
                self._before[identity(live)] = live
        if routes := routes_among(self._before, self._placement):
            self._wanted = chain_objects(self._placement, routes)
        for item in self._wanted.all() if self._owner else ():
            if not objects.is_shared(item):  # those outlive any one chain
                item["metadata"]["ownerReferences"] = [self._owner]
        former = way_back(self._before, self._placement.key)
        anchor = self._before.get(identity(self._wanted.anchor))
        self._inherited = (
            former if former and anchor and not has_come_up(anchor, self._api) else None
        )
        if not self._is_repair and (former := self._inherited or self._last_record()):
            objects.annotate(self._wanted.anchor, FORMER, former)

    def _last_record(self) -> str | None:
        if recorded := self._before.get(identity(self._wanted.anchor)):
            return annotations_of(recorded).get(objects.RECORD)
        is_new = not any(objects.CHAIN in labels_of(live) for live in self._before.values())
        return objects.NONE if is_new else None

    @property
    def _is_repair(self) -> bool:
        """The plan is the recorded one, so whatever is made anew is meant to exist either way."""
        recorded = self._before.get(identity(self._wanted.anchor))
        return bool(recorded and is_current(recorded, self._wanted.anchor) and not self._inherited)

    def _advance(self) -> None:
        """What is new comes up first, so that its failure leaves the running pods untouched."""
        wanted = self._wanted
        entries = steering_of(self._placement).entry_names()
        new = [item for item in wanted.deployments if identity(item) not in self._before]
        early = wanted.switches if self._is_repair else wanted.switches[len(entries) :]
        lacking = (service for service in early if identity(service) not in self._before)
        self._put(wanted.anchor, *wanted.routes, *new, *lacking)
        self._rollouts.await_ready(list(map(_name, new)))
        if len(new) < len(wanted.deployments):
            self._put(*wanted.deployments)
            self._rollouts.await_ready(list(map(_name, wanted.deployments)))
        self._put(*reversed(wanted.switches))  # traffic is let in last
        anchor = self._before.get(identity(wanted.anchor), wanted.anchor)
        if any(annotations_of(item).get(FORMER) for item in (anchor, wanted.anchor)):
            self._api.merge(anchor, {"metadata": {"annotations": {FORMER: None}}})

    def _put(self, *items: Object) -> None:
        done = set(map(identity, self._written))
        for item in items:
            live = self._before.get(identity(item))
            if identity(item) in done or (live and is_current(live, item)):
                continue
            if item["kind"] == "Deployment" and not (live and acts_as(live, item)):
                verb = "replacing" if live else "starting"
                self._rollouts.progress(f"{verb} {_name(item)} on {pin_of(item)}")
            self._written.append(item)  # beforehand: a write whose answer is lost may have landed
            if live and objects.is_shared_routes(item):
                set_route(self._api, live, self._chain, item)
            else:
                write(self._api, item, live)

    def _restarted(self) -> list[Object]:
        """The Deployments that were given a new pod, as they were before."""
        pairs = ((self._before.get(identity(item)), item) for item in self._written)
        return [
            live
            for live, item in pairs
            if live and item["kind"] == "Deployment" and not acts_as(live, item)
        ]

    def _undo_after(self, failure: BaseException, undo: Callable[[], None]) -> None:
        self._rollouts.progress(f"undoing the change to {self._placement.key}")
        self._rollouts = self._rollouts.patient()
        try:
            undo()
        except (ApiError, NotReadyError) as error:
            raise PlatformError(
                f"{str(failure) or 'interrupted'}. Undoing the change failed too: {error}. "
                f"Apply or delete {self._placement.key} to finish"
            ) from None

    def _undo(self) -> None:
        """The former pods are ready again before what was new is taken from under them."""
        anchor = self._wanted.anchor
        rest = [item for item in self._written if item is not anchor]
        created = [] if self._is_repair else [i for i in rest if identity(i) not in self._before]
        for item in reversed(rest):
            if identity(item) in self._before:
                self._restore(item)
        restarted = self._restarted()
        self._rollouts.await_ready([_name(live) for live in restarted if is_rolled_out(live)])
        for item in reversed(created):
            self._restore(item)
        if anchor in self._written:
            self._restore(anchor)
        former = [live for live in self._before.values() if live["kind"] == "Deployment"]
        undo_stalled_moves([live for live in former if not is_rolled_out(live)], self._rollouts)
        removed = [_name(item) for item in created if item["kind"] == "Deployment"]
        self._rollouts.await_departures(removed, list(map(_name, restarted)))

    def _restore(self, item: Object) -> None:
        before, live = self._before.get(identity(item)), self._api.refreshed(item)
        if live is None or not objects.is_ours(live):
            return
        if before is None:
            self._api.delete(live)
        elif objects.is_shared_routes(live):
            set_route(self._api, live, self._chain, before)
        elif live["metadata"]["resourceVersion"] != before["metadata"]["resourceVersion"]:
            write(self._api, as_it_was(before), live)


def _check_is_ours(live: Object, wanted: Object) -> None:
    what = f"{live['kind']} {live['metadata']['namespace']}/{_name(live)}"
    same_chain = labels_of(live).get(objects.CHAIN) == labels_of(wanted).get(objects.CHAIN)
    if not (objects.is_ours(live) and same_chain):
        raise PlatformError(
            f"{what} exists and was not made for this chain; remove it or rename the chain"
        )
    if objects.is_terminating(live):
        raise StalePlanError(f"{what} is still being deleted")
