"""Keeps the threads of one process from working on one stack at once."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from weakref import WeakValueDictionary

from chainfit_adapters.openstack.model.stored import Owner


class Locks:
    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._locks: WeakValueDictionary[Owner, threading.Lock] = WeakValueDictionary()
        self._claims: Counter[Owner] = Counter()

    def of(self, owner: Owner) -> threading.Lock:
        with self._guard:
            return self._locks.setdefault(owner, threading.Lock())

    @contextmanager
    def claiming(self, owners: Sequence[Owner]) -> Iterator[None]:
        """Shared instances that a chain is about to use, though no stack says so yet."""
        with self._guard:
            self._claims += Counter(owners)
        try:
            yield
        finally:
            with self._guard:
                self._claims -= Counter(owners)

    def claimed(self, owner: Owner) -> bool:
        with self._guard:
            return owner in self._claims
