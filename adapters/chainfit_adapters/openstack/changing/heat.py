"""Creating, updating and deleting one stack.

Every write asks Heat to roll back and to time out by itself, so that a stack ends whole, as its new
version or its former one, even if the process that started it is killed.
"""

import math
import re
import time
from collections.abc import Collection
from contextlib import suppress

from chainfit.adapter import Progress
from chainfit.errors import PlatformError, StalePlanError
from chainfit_adapters.openstack.client.api import Api, Json
from chainfit_adapters.openstack.client.waiting import Overdue, wait_for
from chainfit_adapters.openstack.model import hot
from chainfit_adapters.openstack.model.deployed import Stack
from chainfit_adapters.openstack.model.stored import TAG
from chainfit_adapters.openstack.observing.stacks import GONE, Stacks
from chainfit_adapters.openstack.rendering.template import Template
from chainfit_adapters.openstack.steering.definitions import CHAIN, GROUP
from chainfit_adapters.transfer import ApiError

_FAILURES = ("CREATE_FAILED", "UPDATE_FAILED")
_NO_VALID_HOST = re.compile(
    r"No valid host|Insufficient compute resources|No such host|Exhausted all hosts"
    r"|Exceeded maximum number of retries"
)
_NEVER_REPLACED = (hot.SERVER, hot.PORT, hot.FLAVOR)
_ROLLBACK_LAG = 10  # seconds for which a failed stack may still be about to roll back
_LEAST_FOR_UNDOING = 300  # seconds, however short the timeout for the work itself
_REPORT_EVERY = 2  # seconds


class NoValidHostError(StalePlanError):
    """Nova would not start these instances on their hosts."""

    def __init__(self, message: str, reason: str, instances: Collection[str]) -> None:
        super().__init__(message)
        self.reason = reason
        self.instances = instances


class StackFailedError(PlatformError):
    """Heat could not make a stack as its template says."""

    def __init__(self, action: str, name: str, reason: str, template: Template) -> None:
        super().__init__(f"Heat could not {action} {name}: {reason}")
        self._reason = reason
        self._template = template

    @property
    def touched_steering(self) -> bool:
        """A server that fails holds back all changes of steering. Other failures may not."""
        return not self._failed_servers()

    def with_outcome(self, outcome: str) -> PlatformError:
        """The error for the user, once it is known what the failure has left."""
        message = f"{self}; {outcome}"
        if _NO_VALID_HOST.search(self._reason):
            in_novas_words = self._reason.rpartition("due to ")[2].strip('"')
            return NoValidHostError(message, in_novas_words, self._failed_servers())
        return PlatformError(message)

    def _failed_servers(self) -> list[str]:
        servers = self._template.new_servers
        return [name for name, s in servers.items() if f"resources.{s.resource}:" in self._reason]


class Heat:
    def __init__(self, api: Api, stacks: Stacks, timeout: float) -> None:
        self._api = api
        self._stacks = stacks
        self._timeout = timeout
        self._patience = max(timeout, _LEAST_FOR_UNDOING)

    def create(self, template: Template, progress: Progress) -> None:
        name = template.record.owner.stack_name
        progress(f"creating stack {name}")
        body = self._body(template, (), ()) | {"stack_name": name}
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
        failure = StackFailedError("create", name, reason, template)
        try:
            self.delete(stack, progress)
        except PlatformError as error:
            raise PlatformError(f"{failure}; then {error}") from None
        raise failure.with_outcome("nothing is left of it")

    def update(
        self, stack: Stack, template: Template, vanished: Collection[str], progress: Progress
    ) -> None:
        """Heat makes the `vanished` resources again. StackFailedError comes after its rollback."""
        progress(f"updating stack {stack.name}")
        try:
            self._correct_marks(stack, vanished)
            body = self._body(template, stack.tags, vanished)
            self._api.send("orchestration", "PUT", stack.path, body)
            try:
                if self._wait(stack, self._timeout, progress) == "UPDATE_COMPLETE":
                    return
                reason = self._reason(stack)
            except Overdue as error:
                if self._cancel(stack, progress) == "UPDATE_COMPLETE":
                    return
                reason = str(error)
        finally:
            self._stacks.forget(stack.id)
        raise StackFailedError("update", stack.name, reason, template)

    def validate(self, stack: Stack, template: Template) -> None:
        """Raises what an update would be refused for, and changes nothing."""
        body = self._body(template, stack.tags, ())
        self._api.send("orchestration", "PUT", f"{stack.path}/preview", body)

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

    def _body(self, template: Template, tags: tuple[str, ...], vanished: Collection[str]) -> Json:
        # New resources are protected too: a later update rolls back under this version's rules.
        protected = {
            name: {"restricted_actions": "replace"}
            for name, definition in sorted(template.resources.items())
            if definition["type"] in _NEVER_REPLACED and name not in vanished
        }
        return {
            "template": template.document,
            "environment": {"resource_registry": {"resources": protected}},
            "tags": ",".join(dict.fromkeys((*tags, TAG))),
            "disable_rollback": False,
            "timeout_mins": math.ceil(self._timeout / 60) + 1,  # chainfit's deadline is first.
        }

    def _correct_marks(self, stack: Stack, vanished: Collection[str]) -> None:
        """Heat replaces what has ever failed, and never misses what was deleted behind its back."""
        for name, resource in self._stacks.resources(stack).items():
            kind = stack.definitions.get(name, {}).get("type")
            if name in vanished:
                marks = [True]
            elif resource.status == "CHECK_FAILED":
                marks = [False]
            elif resource.status == "UPDATE_FAILED" and kind in (GROUP, CHAIN):
                marks = [True, False]  # Only the mark of a failed check can be cleared.
            else:
                marks = []
            for unhealthy in marks:
                path = f"{stack.path}/resources/{name}"
                self._api.send("orchestration", "PATCH", path, {"mark_unhealthy": unhealthy})

    def _cancel(self, stack: Stack, progress: Progress) -> str:
        with suppress(ApiError):  # It may have ended meanwhile.
            action = {"cancel_update": None}
            self._api.send("orchestration", "POST", f"{stack.path}/actions", action)
        return self._wait(stack, self._patience, progress)

    def _show(self, stack: Stack) -> Json:
        found = self._api.find("orchestration", stack.path, resolve_outputs=False)
        return found["stack"] if found else {"stack_status": GONE, "stack_status_reason": "gone"}

    def _wait(self, stack: Stack, seconds: float, progress: Progress) -> str:
        """The status in which the stack comes to rest."""
        failed_at = math.inf
        reported_at = time.monotonic()
        reported = ""

        def check() -> str | None:
            nonlocal failed_at, reported_at, reported
            shown = self._show(stack)
            now = time.monotonic()
            status = str(shown["stack_status"])
            if status in _FAILURES and not shown["disable_rollback"]:
                failed_at = min(failed_at, now)
                return status if now - failed_at > _ROLLBACK_LAG else None
            if status == GONE and not shown.get("deletion_time", True):
                return None  # Its name is still taken.
            if not status.endswith("IN_PROGRESS"):
                return status
            if now - reported_at > _REPORT_EVERY:
                reported_at = now
                line = self._progress_line(stack, status)
                if line != reported:
                    reported = line
                    progress(line)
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
