"""An adapter from another package, written against chainfit 0.1.0 and its docs alone.

It stands for code that this project cannot change, so it is never edited to follow a rename.
Its cluster is three boxes. What runs on them is kept in the file that SHELF_STATE names.
"""

import json
import os
import threading
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from chainfit import ChainKey, Settings, Snapshot, Source
from chainfit.adapter import Progress, silent
from chainfit.errors import StalePlanError
from chainfit.model.placement import Placement
from chainfit.model.plan import Migration
from chainfit.model.platform import Platform
from chainfit.model.record import read_record, write_record
from chainfit.model.substrate import Host, Substrate

BOXES = ("box-1", "box-2", "box-3")
BOX_CPU = 8000
SLOT_MEMORY = 2**28


@dataclass(frozen=True)
class ShelfPlatform(Platform):
    name: str = "shelf"
    cpu_step: int = 500
    lanes: bool = False
    layers: bool = False
    rentals: bool = False
    changes: str = "surge"
    moves_keep_state: bool = False
    safe_failover: bool = True

    def size(self, chain, workload, asked):
        return None if asked["cpu"] > 6000 else {**asked, "memory": SLOT_MEMORY}

    def fingerprint(self, chain, workload):
        return workload.image

    def objection(self, chain):
        if any(function.image.endswith(":latest") for function in chain.spec.functions):
            return "the shelf takes no image tagged latest"
        return None

    def remarks(self, chain):
        return ["the shelf keeps no logs"]


class ShelfAdapter:
    def __init__(self, path: Path, namespace: str) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._namespace = namespace

    @property
    def namespace(self) -> str:
        return self._namespace

    def _read(self):
        if not self._path.exists():
            return {"chains": {}, "marks": {}, "moved": {}}
        return json.loads(self._path.read_text())

    @contextmanager
    def _editing(self):
        with self._lock:
            state = self._read()
            yield state
            written = self._path.with_suffix(".new")
            written.write_text(json.dumps(state))
            written.replace(self._path)

    def _snapshot(self, state) -> Snapshot:
        hosts = tuple(
            Host(
                name,
                {"cpu": BOX_CPU, "memory": 2**34},
                rack="shelf-a",
                schedulable=state["marks"].get(name) not in ("cordoned", "closed"),
                released=state["marks"].get(name) in ("cordoned", "marked"),
            )
            for name in BOXES
        )
        chains = []
        for record in state["chains"].values():
            placement = read_record(record)
            for instance in placement.instances:
                moved_at = state["moved"].get(instance.name)
                placement = placement.with_instance(instance._replace(moved_at=moved_at))
            chains.append(placement)
        return Snapshot(Substrate(hosts), tuple(chains), ShelfPlatform(), ())

    def _store(self, state, placements) -> None:
        for placement in placements:
            state["chains"][str(placement.key)] = write_record(placement)
        for name, usage in self._snapshot(state).usage.items():
            if usage.get("cpu", 0) > BOX_CPU:
                raise StalePlanError(f"{name} is full")

    def observe(self) -> Snapshot:
        return self._snapshot(self._read())

    def apply(self, placement: Placement, progress: Progress = silent) -> None:
        with self._editing() as state:
            self._store(state, [placement])
        progress(f"{placement.key} is on the shelf")

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        with self._editing() as state:
            return state["chains"].pop(str(key), None) is not None

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
        _chain, instance, _source, _target, placements = migration
        with self._editing() as state:
            self._store(state, placements)
            state["moved"][instance] = 1.0

    def release_host(self, host: str, cordon: bool) -> None:
        with self._editing() as state:
            state["marks"].setdefault(host, "cordoned" if cordon else "marked")

    def restore_host(self, host: str) -> None:
        with self._editing() as state:
            if state["marks"].get(host) != "closed":
                state["marks"].pop(host, None)

    def set_maintenance(self, host: str, closed: bool) -> None:
        with self._editing() as state:
            if closed:
                state["marks"][host] = "closed"
            elif state["marks"].get(host) == "closed":
                del state["marks"][host]

    def close(self) -> None:
        """Nothing stays open between calls."""


class TransactionalShelfAdapter(ShelfAdapter):
    def apply_all(self, decisions, before: Snapshot) -> None:
        with self._editing() as state:
            if self._snapshot(state).chains != before.chains:
                raise StalePlanError("the shelf has changed")
            self._store(state, [decision.placement for decision in decisions])
            state["transactions"] = state.get("transactions", 0) + 1


def connect(source: Source, settings: Settings) -> ShelfAdapter:
    kind = TransactionalShelfAdapter if source.adapter == "shelf-at-once" else ShelfAdapter
    return kind(Path(os.environ["SHELF_STATE"]), source.namespace or "lab")
