"""Leader election through a tooz lock, for platforms that have no lease of their own."""

import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

from chainfit.errors import InputError, PlatformError
from chainfit.model.controller import ControllerSettings
from chainfit.model.names import digest
from chainfit.model.quantity import SECOND

BACKENDS = ("redis", "memcached", "zookeeper", "kazoo", "file")
"""Those that can tell whether a lock is still held. With others a deposed leader would write on."""


class ToozElection:
    def __init__(self, source: str, settings: ControllerSettings) -> None:
        self._url, self._name = settings.coordination or "", f"chainfit-{digest(source)}".encode()
        self._seconds = math.ceil(settings.lease_duration / SECOND)
        self._backend = self._url.partition("://")[0]
        self._lock: Any = None
        self._held = False
        if self._backend not in BACKENDS:
            raise InputError(f"controller.coordination: use a URL of {', '.join(BACKENDS)}")
        try:
            self._password = urlsplit(self._url).password
            self._coordinator = self._new_coordinator()
        except ImportError as error:
            raise InputError(
                f"controller.coordination needs chainfit[tooz] and its backend's client: {error}"
            ) from None
        except Exception as error:  # its text may quote the URL, which may hold a password
            raise InputError(
                f"controller.coordination: tooz cannot use this {self._backend} URL "
                f"({type(error).__name__}); check it, and that the backend's client is installed"
            ) from None

    def _new_coordinator(self) -> Any:
        from tooz import coordination

        bounds = {"timeout": self._seconds, "lock_timeout": self._seconds}
        if self._backend == "redis":
            bounds["socket_timeout"] = self._seconds
        return coordination.get_coordinator(self._url, uuid.uuid4().hex.encode(), **bounds)

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # drivers let their clients' own errors through
            text = str(error).replace(self._password, "***") if self._password else str(error)
            raise PlatformError(f"{self._backend}: {text}") from None

    def campaign(self) -> bool:
        with self._translated():
            if not self._coordinator.is_started:
                self._coordinator.start()
            self._lock = self._lock or self._coordinator.get_lock(self._name)
            if not self._held:
                self._held = bool(self._lock.acquire(blocking=False))
                return self._held
            # Asked first, because renewing a lock that has changed hands may take it back.
            if self._lock.is_still_owner():
                self._coordinator.heartbeat()
                if renew := getattr(self._lock, "heartbeat", None):
                    renew()  # unlike the coordinator, it does not swallow a failure
                return True
            with suppress(Exception):
                self._coordinator.stop()
            self._coordinator, self._lock, self._held = self._new_coordinator(), None, False
            return False

    def resign(self) -> None:
        with self._translated():
            self._held = False
            self._lock.release()
            self._coordinator.stop()
