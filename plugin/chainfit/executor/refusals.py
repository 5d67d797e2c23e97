"""Remembers where the platform has refused to start an instance, so that plans avoid it."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from chainfit.model.chain import ChainKey
from chainfit.model.snapshot import HostRefusal, Snapshot

REMEMBERED_SECONDS = 900
"""Counted from a chain's latest refusal. If each lapsed by itself, a chain that is retried slowly
could circle among the same few hosts."""


class Refusals:
    """Safe to use from several threads."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._by_chain: dict[ChainKey, dict[tuple[str, str], HostRefusal]] = {}
        self._lapses_at: dict[ChainKey, float] = {}

    def remember(self, refusals: Iterable[HostRefusal]) -> None:
        with self._lock:
            for refusal in refusals:
                known = self._by_chain.setdefault(refusal.chain, {})
                known[refusal.function, refusal.host] = refusal
                self._lapses_at[refusal.chain] = self._clock() + REMEMBERED_SECONDS

    def forget(self, key: ChainKey) -> None:
        with self._lock:
            self._by_chain.pop(key, None)
            self._lapses_at.pop(key, None)

    def current(self) -> tuple[HostRefusal, ...]:
        now = self._clock()
        with self._lock:
            for key in [key for key, moment in self._lapses_at.items() if moment <= now]:
                del self._by_chain[key]
                del self._lapses_at[key]
            return tuple(r for known in self._by_chain.values() for r in known.values())

    def added_to(self, snapshot: Snapshot) -> Snapshot:
        if not (current := self.current()):
            return snapshot
        return replace(snapshot, refusals=tuple(dict.fromkeys((*snapshot.refusals, *current))))
