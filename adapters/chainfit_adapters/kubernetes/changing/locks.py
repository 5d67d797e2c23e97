"""Keeps the threads of one process from changing the same shared thing at once."""

import threading
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager


class Locks:
    def __init__(self) -> None:
        self._held: set[Hashable] = set()
        self._changed = threading.Condition()

    @contextmanager
    def holding(self, names: Iterable[Hashable]) -> Iterator[None]:
        """Takes all or none, so it cannot deadlock unless it is nested."""
        wanted = set(names)
        with self._changed:
            self._changed.wait_for(lambda: self._held.isdisjoint(wanted))
            self._held |= wanted
        try:
            yield
        finally:
            with self._changed:
                self._held -= wanted
                self._changed.notify_all()
