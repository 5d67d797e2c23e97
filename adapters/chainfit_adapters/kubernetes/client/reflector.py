"""A copy of all objects of one kind, kept current by a list and then watches.

The server is asked to end each watch soon, so a connection that has gone silent shows as a watch
that does not end. After any failure the copy counts for nothing until it has been listed anew.
Our own writes are laid over it until the watch brings them, so it never lags behind them.
"""

import math
import random
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Generic, NamedTuple, TypeVar

from chainfit.backoff import backoff
from chainfit.errors import ChainfitError, PlatformError
from chainfit_adapters.kubernetes.client.api import Api, Kind
from chainfit_adapters.kubernetes.objects import Object, is_terminating
from chainfit_adapters.transfer import ApiError

T = TypeVar("T")
Key = tuple[str, str]

_LONGEST_PAUSE = 15


class _Entry(NamedTuple, Generic[T]):
    uid: str
    value: T | None


class _Write(NamedTuple, Generic[T]):
    version: int
    entry: _Entry[T]
    deleted: bool
    at: float


def key_of(item: Object) -> Key:
    return item["metadata"].get("namespace", ""), item["metadata"]["name"]


def _version(item: Object) -> int:
    return int(item["metadata"].get("resourceVersion") or 0)


class Reflector(Generic[T]):
    """`digest` makes what is kept of an object. `changed` gets it before and after a change."""

    def __init__(
        self,
        api: Api,
        kinds: tuple[Kind, ...],
        digest: Callable[[Object], T | None],
        changed: Callable[[T | None, T | None], None],
        **selectors: str,
    ) -> None:
        self._api = api
        self._kinds = kinds
        self._selectors = selectors
        self._digest = digest
        self._changed = changed
        self.kind = kinds[0]
        self._state = threading.Condition()
        self._entries: dict[Key, _Entry[T]] = {}
        self._ahead: dict[Key, _Write[T]] = {}
        """Our own writes that the watch has not brought yet."""
        self._version = 0
        self._round = 0
        """Counts restarts. The thread of an earlier round changes nothing, and ends."""
        self._current = False
        self._failure: Exception | None = None

    def restart(self) -> None:
        with self._state:
            self.stop()
            threading.Thread(target=self._run, args=(self._round,), daemon=True).start()

    def stop(self) -> None:
        with self._state:
            self._round += 1
            self._current = False
            self._failure = None

    def values(self, patience: float) -> dict[Key, T]:
        """Waits for a list that is under way. Raises PlatformError rather than answer stale."""
        with self._state:
            self.require_current(patience)
            found = {key: e.value for key, e in self._entries.items() if e.value is not None}
            for key, write in self._ahead.items():
                if write.entry.value is not None:
                    found[key] = write.entry.value
                elif not self._has_successor(key, write):
                    found.pop(key, None)
            return found

    def require_current(self, patience: float) -> None:
        with self._state:
            self._state.wait_for(lambda: self._current or self._failure, patience)
            if not self._current:
                reason = self._failure or "they are still being listed"
                status = getattr(reason, "status", None)
                if status == HTTPStatus.NOT_FOUND:
                    reason = "the cluster lacks their definition; apply deploy/base/crd.yaml"
                raise ApiError(f"cannot watch {self.kind.plural}: {reason}", status)

    def wrote(self, item: Object, deleted: bool) -> None:
        """`item` is the server's answer to a write, or the object that was deleted."""
        entry = _Entry(item["metadata"].get("uid", ""), None) if deleted else self._entry(item)
        with self._state:
            key = key_of(item)
            version = _version(item)
            newest = self._ahead[key].version if key in self._ahead else 0
            # The answers to two threads can arrive out of order.
            if deleted or version >= newest:
                self._ahead[key] = _Write(max(version, newest), entry, deleted, time.monotonic())
            self._forget_caught_up()

    def _has_successor(self, key: Key, write: _Write[T]) -> bool:
        known = self._entries.get(key)
        return self._version >= write.version and (not known or known.uid != write.entry.uid)

    def _forget_caught_up(self) -> None:
        self._ahead = {
            key: write
            for key, write in self._ahead.items()
            if self._version < write.version
            or (write.deleted and not self._has_successor(key, write))
        }

    def _entry(self, item: Object) -> _Entry[T]:
        item = {**item, "kind": self.kind.name, "apiVersion": self.kind.api_version}
        return _Entry(item["metadata"]["uid"], self._digest(item))

    def _run(self, round_: int) -> None:
        failures = 0
        while round_ == self._round:
            began = time.monotonic()
            try:
                self._list(round_)
                while round_ == self._round:
                    self._watch(round_)
                    failures = 0
            except Exception as error:
                # After any error, expected or not, the copy is no longer current.
                failures = 1 if time.monotonic() - began > _LONGEST_PAUSE else failures + 1
                self._pause_after(error, failures, round_)

    def _pause_after(self, error: Exception, failures: int, round_: int) -> None:
        expired = isinstance(error, ApiError) and error.status == HTTPStatus.GONE and failures == 1
        with self._state:
            if round_ != self._round:
                return
            known = error if isinstance(error, ChainfitError) else PlatformError(repr(error))
            self._current = False
            self._failure = None if expired else known
            self._state.notify_all()
        if not expired:
            time.sleep(backoff(failures, getattr(error, "retry_after", None), _LONGEST_PAUSE))

    def _pages(self) -> Iterator[Object]:
        """Lists the first of the kind's API versions that the server has."""
        for kind in self._kinds:
            try:
                for page in self._api.pages(kind, **self._selectors):
                    self.kind = kind
                    yield page
                return
            except ApiError as error:
                if error.status != HTTPStatus.NOT_FOUND or kind == self._kinds[-1]:
                    raise

    def _list(self, round_: int) -> None:
        began = time.monotonic()
        entries: dict[Key, _Entry[T]] = {}
        version = 0
        for page in self._pages():
            entries |= {key_of(item): self._entry(item) for item in page["items"] or ()}
            version = _version(page)
        with self._state:
            if round_ != self._round:
                return
            self._entries = entries
            self._version = version
            self._ahead = {key: write for key, write in self._ahead.items() if write.at >= began}
            self._forget_caught_up()
            self._changed(None, None)
            self._current = True
            self._failure = None
            self._state.notify_all()

    def _watch(self, round_: int) -> None:
        seconds = math.ceil(self._api.timeout * random.uniform(0.7, 1))
        began = time.monotonic()
        for event in self._api.watch(self.kind, str(self._version), seconds, **self._selectors):
            item = event["object"]
            kind = event["type"]
            entry = self._entry(item) if kind in ("ADDED", "MODIFIED") else None
            with self._state:
                if round_ != self._round:
                    return
                self._version = _version(item)
                if kind != "BOOKMARK":
                    self._note(item, entry)
                self._forget_caught_up()
        if time.monotonic() - began < min(seconds / 2, 1):
            raise PlatformError("the watch ended at once")

    def _note(self, item: Object, entry: _Entry[T] | None) -> None:
        key = key_of(item)
        before = self._entries.pop(key, None)
        if entry:
            self._entries[key] = entry
            if is_terminating(item) and key in self._ahead and self._ahead[key].deleted:
                # A finalizer keeps the object that we deleted, so readers must see it again.
                del self._ahead[key]
        old = before.value if before else None
        new = entry.value if entry else None
        if old != new:
            self._changed(old, new)
