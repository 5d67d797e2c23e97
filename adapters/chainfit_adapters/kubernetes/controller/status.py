"""The status of ServiceChains, and Events. A thread writes them, and only where they differ."""

import logging
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

from chainfit.backoff import backoff
from chainfit.errors import ChainfitError
from chainfit.interfaces import Declaration, Interrupted, Report
from chainfit.model.names import short_name
from chainfit_adapters.kubernetes import objects
from chainfit_adapters.kubernetes.client.api import SERVICE_CHAIN, Api, Kind
from chainfit_adapters.kubernetes.objects import MANAGER, Object
from chainfit_adapters.transfer import ApiError

EVENT = Kind("Event", "v1", "events")

log = logging.getLogger("chainfit")

_LONGEST_MESSAGE = 1000
_MOST_PLACEMENTS = 1000
_STALLED = frozenset(["rejected", "failed", "invalid", "conflict"])
_ABSENT: Object = dict.fromkeys(("message", "health", "healthReason"))
"""A merge patch removes a field only if it sets it to null."""


class Resource(NamedTuple):
    declaration: Declaration
    uid: str
    status: Object


def status_of(report: Report, former: Object, now: float) -> Object:
    instances = report.running.instances if report.running else ()
    phase, generation = report.state.capitalize(), report.declaration.generation
    message = report.message[:_LONGEST_MESSAGE]
    truths = {
        "Ready": report.state == "running",
        "Available": report.serving,
        "Stalled": report.state in _STALLED,
    }
    conditions = []
    for kind, truth in truths.items():
        before = objects.condition({"status": former}, kind)
        since = before.get("lastTransitionTime") if before.get("status") == str(truth) else None
        conditions.append(
            {
                "type": kind,
                "status": str(truth),
                "reason": phase,
                "message": message or f"the chain is {report.state}",
                "observedGeneration": generation,
                "lastTransitionTime": since or objects.timestamp(now),
            }
        )
    return {
        "observedGeneration": generation,
        "phase": phase,
        **({"message": message} if message else {}),
        **_health(report),
        "instances": f"{sum(i.state == 'ready' for i in instances)}/{len(instances)}",
        "hosts": len({instance.host for instance in instances}),
        "placements": [
            {
                "name": i.name,
                "function": i.function,
                "role": i.role,
                "host": i.host,
                "state": i.state,
            }
            for i in instances[:_MOST_PLACEMENTS]
        ],
        "conditions": conditions,
    }


def _health(report: Report) -> Object:
    if report.health is None:
        return {}
    reason = report.health.reason[:_LONGEST_MESSAGE]
    return {"health": report.health.state, **({"healthReason": reason} if reason else {})}


class StatusWriter:
    def __init__(self, api: Api, known: Callable[[], Mapping[tuple[str, str], Resource]]) -> None:
        self._api, self._known = api, known
        self._reports: Sequence[Report] = ()
        self._offered, self._closed = threading.Event(), threading.Event()
        self._refusals: set[str] = set()
        self._agreed: dict[str, tuple[Report, Object]] = {}
        """By uid, a report and the status that was found to tell it."""
        threading.Thread(target=self._run, name="status", daemon=True).start()

    def offer(self, reports: Sequence[Report]) -> None:
        self._reports = reports
        self._offered.set()

    def close(self) -> None:
        self._closed.set()
        self._offered.set()

    def _run(self) -> None:
        failures = 0
        while self._offered.wait() and not self._closed.is_set():
            self._offered.clear()
            try:
                self._write_all()
                failures = 0
            except Interrupted:
                continue
            except Exception as error:
                failures += 1
                trace = None if isinstance(error, ChainfitError) else error
                log.warning("cannot write a status: %s", error, exc_info=trace)
                self._closed.wait(backoff(failures, getattr(error, "retry_after", None), 30))
                self._offered.set()

    def _write_all(self) -> None:
        """A status that is refused holds up no other, and waits for the next cycle."""
        reports, known, refusals = self._reports, self._known(), set()
        agreed, self._agreed = self._agreed, {}
        for report in reports:
            resource = known.get(report.declaration.key)
            if resource is None or resource.declaration.origin != report.declaration.origin:
                continue
            if agreed.get(resource.uid) != (report, resource.status):
                status = status_of(report, resource.status, time.time())
                if status != resource.status:
                    try:
                        self._write(resource, status)
                    except ApiError as error:
                        if error.passing:
                            raise
                        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
                            refusals.add(str(error))
                    continue
            self._agreed[resource.uid] = report, resource.status
        for refusal in refusals - self._refusals:
            log.warning("cannot write a status: %s", refusal)
        self._refusals = refusals

    def _write(self, resource: Resource, status: Object) -> None:
        namespace, name = resource.declaration.key
        kind = {"apiVersion": SERVICE_CHAIN.api_version, "kind": SERVICE_CHAIN.name}
        metadata = {"namespace": namespace, "name": name, "uid": resource.uid}
        changes = {"metadata": {"uid": resource.uid}, "status": _ABSENT | status}
        self._api.merge({**kind, "metadata": metadata}, changes, "/status")
        news = any(status.get(f) != resource.status.get(f) for f in ("phase", "message"))
        if news and status["phase"] != "Pending":
            with suppress(ApiError):  # a namespace that is being deleted takes no events
                self._api.call("POST", EVENT.path(namespace), body=_event(kind | metadata, status))


def _event(subject: Object, status: Object) -> Object:
    now, phase = objects.timestamp(time.time()), status["phase"]
    return {
        "apiVersion": EVENT.api_version,
        "kind": EVENT.name,
        "metadata": {"name": f"{short_name(subject['name'])}.{uuid.uuid4().hex[:16]}"},
        "involvedObject": subject,
        "type": "Warning" if phase.lower() in _STALLED | {"degraded"} else "Normal",
        "reason": phase,
        "message": status["conditions"][0]["message"],
        "source": {"component": MANAGER},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
