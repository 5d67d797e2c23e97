"""Creating, updating and deleting one stack.

Every write asks Heat to roll back and to time out by itself, so that a stack ends whole, as its new
version or its former one, even if the process that started it is killed.
"""

import math
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NoReturn

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit_adapters.openstack.api import Api, Json
from chainfit_adapters.openstack.deployed import Stack
from chainfit_adapters.openstack.stacks import GONE, Stacks
from chainfit_adapters.openstack.stored import TAG
from chainfit_adapters.openstack.template import Template
from chainfit_adapters.openstack.waiting import Overdue, wait_for
from chainfit_adapters.transfer import ApiError

_FAILURES = ("CREATE_FAILED", "UPDATE_FAILED")
_NO_ROOM = re.compile(r"No valid host|Insufficient compute resources|No such host")
_ROLLBACK_LAG = 10  # seconds for which a failed stack may still be about to roll back
_LEAST_FOR_UNDOING = 300  # seconds, however short the timeout for the work itself
_REPORT_EVERY = 2  # seconds


class Heat:
    def __init__(self, api: Api, stacks: Stacks, timeout: float) -> None:
        self._api, self._stacks, self._timeout = api, stacks, timeout
        self._patience = max(timeout, _LEAST_FOR_UNDOING)

    def create(self, template: Template, progress: Progress) -> None:
        name = template.record.owner.stack_name
        progress(f"creating stack {name}")
        body = self._body(template, ()) | {"stack_name": name}
        try:
            created = self._api.send("orchestration", "POST", "/stacks", body)
        except ApiError as error:
            if error.status == 409:
                raise StalePlanError(f"the stack {name} has just been made by another") from None
            raise
        stack = Stack(created["stack"]["id"], name, "CREATE_IN_PROGRESS")
        try:
            if self._wait(stack, self._timeout, progress) == "CREATE_COMPLETE":
                return
            reason = self._reason(stack)
        except Overdue as error:
            reason = str(error)
        try:
            self.delete(stack, progress)
        except PlatformError as error:
            raise PlatformError(f"Heat could not create {name}: {reason}; then {error}") from None
        _fail(f"Heat could not create {name}: {reason}")

    def update(
        self, stack: Stack, template: Template, vanished: Iterable[str], progress: Progress
    ) -> None:
        progress(f"updating stack {stack.name}")
        try:
            self._correct_marks(stack, set(vanished))
            self._api.send("orchestration", "PUT", stack.path, self._body(template, stack.tags))
            try:
                status = self._wait(stack, self._timeout, progress)
                if status == "UPDATE_COMPLETE":
                    return
                reason = self._reason(stack)
            except Overdue as error:
                reason, status = str(error), self._cancel(stack, progress)
                if status == "UPDATE_COMPLETE":
                    return
        finally:
            self._stacks.forget(stack.id)
        message = f"Heat could not update {stack.name}: {reason}"
        if status != "ROLLBACK_COMPLETE":
            raise PlatformError(f"{message}; the stack is {status}, so apply the chain again")
        _fail(f"{message}; the former version stays")

    def delete(self, stack: Stack, progress: Progress) -> None:
        progress(f"deleting stack {stack.name}")
        try:
            self._api.send("orchestration", "DELETE", stack.path)
        except ApiError as error:
            if error.status != 404:
                raise
        if self._wait(stack, self._patience, progress) != GONE:
            shown = self._show(stack)
            raise PlatformError(
                f"Heat could not delete {stack.name}: {shown['stack_status_reason']}"
            )

    def settle(self, stack: Stack, progress: Progress) -> None:
        """Waits for an operation that another process began."""
        if stack.busy or stack.status in _FAILURES:
            progress(f"waiting for stack {stack.name}, which is {stack.status}")
            self._wait(stack, self._patience, progress)

    def _body(self, template: Template, tags: tuple[str, ...]) -> Json:
        protected = {name: {"restricted_actions": "replace"} for name in sorted(template.protected)}
        return {
            "template": template.document,
            "environment": {"resource_registry": {"resources": protected}},
            "tags": ",".join(dict.fromkeys((*tags, TAG))),
            "disable_rollback": False,
            "timeout_mins": math.ceil(self._timeout / 60) + 1,  # our own deadline comes first
        }

    def _correct_marks(self, stack: Stack, vanished: set[str]) -> None:
        """Heat replaces what once failed a check, and never misses what was deleted behind it."""
        for name, resource in self._stacks.resources(stack).items():
            if name in vanished or resource.status == "CHECK_FAILED":
                mark = {"mark_unhealthy": name in vanished}
                self._api.send("orchestration", "PATCH", f"{stack.path}/resources/{name}", mark)

    def _cancel(self, stack: Stack, progress: Progress) -> str:
        with suppress(ApiError):  # it may have ended meanwhile
            action = {"cancel_update": None}
            self._api.send("orchestration", "POST", f"{stack.path}/actions", action)
        return self._wait(stack, self._patience, progress)

    def _show(self, stack: Stack) -> Json:
        found = self._api.find("orchestration", stack.path, resolve_outputs=False)
        return found["stack"] if found else {"stack_status": GONE, "stack_status_reason": "gone"}

    def _wait(self, stack: Stack, seconds: float, progress: Progress) -> str:
        """The status in which the stack comes to rest."""
        failed_at, reported_at, reported = math.inf, time.monotonic(), ""

        def check() -> str | None:
            nonlocal failed_at, reported_at, reported
            shown, now = self._show(stack), time.monotonic()
            status = str(shown["stack_status"])
            if status in _FAILURES and not shown["disable_rollback"]:
                failed_at = min(failed_at, now)
                return status if now - failed_at > _ROLLBACK_LAG else None
            if status == GONE and not shown.get("deletion_time", True):
                return None  # its name is still taken
            if not status.endswith("IN_PROGRESS"):
                return status
            if now - reported_at > _REPORT_EVERY:
                reported_at, line = now, self._progress_line(stack, status)
                if line != reported:
                    progress(reported := line)
            return None

        return wait_for(check, f"stack {stack.name}", seconds)

    def _progress_line(self, stack: Stack, status: str) -> str:
        resources = self._stacks.resources(stack)
        busy = sorted(name for name, r in resources.items() if r.status.endswith("IN_PROGRESS"))
        detail = f": {', '.join(busy[:3])}{', ...' if len(busy) > 3 else ''}" if busy else ""
        return f"stack {stack.name} is {status}{detail}"

    def _reason(self, stack: Stack) -> str:
        """A rollback overwrites the stack's own reason, but not its events."""
        query = {"resource_name": stack.name, "resource_status": "FAILED", "sort_dir": "desc"}
        found = self._api.find("orchestration", f"{stack.path}/events", limit=5, **query)
        events = found["events"] if found else ()
        reasons = [e["resource_status_reason"] for e in events if e["resource_status"] in _FAILURES]
        reason = reasons[0] if reasons else self._show(stack)["stack_status_reason"]
        return " ".join(reason.split())


def _fail(message: str) -> NoReturn:
    raise (StalePlanError if _NO_ROOM.search(message) else PlatformError)(message)
