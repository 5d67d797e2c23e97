"""The mock adapter. Instances are ready the moment they are applied."""

import time
from collections.abc import Sequence
from dataclasses import replace

from chainfit.adapter import Progress, Source, silent
from chainfit.errors import StalePlanError
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.plan import Decision, Migration
from chainfit.model.settings import Settings
from chainfit.model.snapshot import Snapshot
from chainfit.model.substrate import Host
from chainfit.model.wording import some_of
from chainfit_adapters.load import with_measured_load
from chainfit_adapters.mock.cluster import read_cluster
from chainfit_adapters.mock.state import State, Store, file_version


class MockAdapter:
    def __init__(self, source: Source, settings: Settings) -> None:
        self._paths = source.inventories
        self._settings = settings
        self._store = Store(source.state)
        self._cluster = (self._versions(), read_cluster(self._paths, settings))
        self.namespace = source.namespace or ""

    def _versions(self) -> list[object]:
        return [file_version(path) if path.is_file() else None for path in self._paths]

    def _inventory(self) -> Snapshot:
        """Read again when edited, so that a controller sees hosts come and go."""
        if (versions := self._versions()) != self._cluster[0]:
            self._cluster = (versions, read_cluster(self._paths, self._settings))
        return self._cluster[1]

    def _snapshot(self, state: State) -> Snapshot:
        inventory = self._inventory()
        listed = {key: p for key, p in inventory.running.items() if key not in state.deleted}
        snapshot = replace(inventory, chains=tuple((listed | state.chains).values()))
        hosts = inventory.substrate.host_named
        marked = [_marked(hosts[name], mark) for name, mark in state.marks.items() if name in hosts]
        return snapshot.with_hosts(marked) if marked else snapshot

    def observe(self) -> Snapshot:
        snapshot = self._snapshot(self._store.read())
        if gone := {i.host for _, i in snapshot.instances()} - snapshot.substrate.host_named.keys():
            warning = f"instances are on hosts that the inventory lacks: {some_of(sorted(gone))}"
            snapshot = replace(snapshot, warnings=(*snapshot.warnings, warning))
        return with_measured_load(snapshot, self._settings.load)

    def apply(self, placement: Placement, progress: Progress = silent) -> None:
        with self._store.editing() as state:
            self._deploy(state, [placement])
        progress(f"{placement.key}: running")

    def apply_all(self, decisions: Sequence[Decision], before: Snapshot) -> None:
        with self._store.editing() as state:
            if self._snapshot(state).chains != before.chains:
                raise StalePlanError("chains have come or gone since the plan was made")
            for host in {host for decision in decisions for host in decision.wakes}:
                self._restore(state, host)
            self._deploy(state, [d.placement for d in decisions if d.placement])

    def _deploy(self, state: State, placements: list[Placement]) -> None:
        before = self._snapshot(state)
        after = before.with_chains(_started(p, before.running.get(p.key)) for p in placements)
        for name in {instance.host for placement in placements for instance in placement.instances}:
            _check_room(name, before, after)
        state.chains |= {key: p for key, p in after.running.items() if p != before.running.get(key)}

    def delete(self, key: ChainKey, progress: Progress = silent) -> bool:
        with self._store.editing() as state:
            listed = key in self._inventory().running and key not in state.deleted
            existed = state.chains.pop(key, None) is not None or listed
            if listed:
                state.deleted.add(key)
        return existed

    def migrate(self, migration: Migration, progress: Progress = silent) -> None:
        with self._store.editing() as state:
            running = self._snapshot(state).running.get(migration.chain)
            hosts = {i.name: i.host for i in running.instances} if running else {}
            if hosts.get(migration.instance) != migration.source:
                raise StalePlanError(f"{migration.instance} is no longer on {migration.source}")
            now = time.time()
            moved = [
                p.with_instance(p.instance(migration.instance)._replace(moved_at=now))
                for p in migration.placements
            ]
            self._deploy(state, moved)

    def release_host(self, host: str, cordon: bool) -> None:
        with self._store.editing() as state:
            if self._snapshot(state).substrate.host_named[host].schedulable:
                state.marks[host] = "cordoned" if cordon else "marked"

    def restore_host(self, host: str) -> None:
        with self._store.editing() as state:
            self._restore(state, host)

    def _restore(self, state: State, host: str) -> None:
        if state.marks.get(host) == "drained":
            return
        state.marks.pop(host, None)
        if (listed := self._inventory().substrate.host_named.get(host)) and listed.released:
            state.marks[host] = "restored"

    def set_maintenance(self, host: str, closed: bool) -> None:
        with self._store.editing() as state:
            if closed:
                state.marks[host] = "drained"
            elif state.marks.get(host) == "drained":
                del state.marks[host]

    def close(self) -> None:
        """Nothing stays open between calls."""


def _marked(host: Host, mark: str) -> Host:
    # A host that its operator has closed stays closed, whatever chainfit has marked.
    if host.down or not (host.schedulable or host.released):
        return host
    return replace(
        host, released=mark in ("marked", "cordoned"), schedulable=mark in ("marked", "restored")
    )


def _started(placement: Placement, previous: Placement | None) -> Placement:
    moved_at = {i.name: i.moved_at for i in previous.instances} if previous else {}
    instances = (
        i._replace(state="ready", moved_at=i.moved_at or moved_at.get(i.name))
        for i in placement.instances
    )
    return replace(placement, instances=tuple(instances))


def _check_room(name: str, before: Snapshot, after: Snapshot) -> None:
    """Another process may have used the state file since the plan was made."""
    host = after.substrate.host_named.get(name)
    if host is None:
        if any(i.host == name for _, i in before.instances()):
            return
        raise StalePlanError(f"there is no host {name}")
    for resource, used in after.usage[name].items():
        if used > before.usage[name].get(resource, 0):
            if not host.schedulable:
                raise StalePlanError(f"{name} is no longer schedulable")
            if used > host.limit(resource):
                raise StalePlanError(f"{name} no longer has enough {resource}")


def connect(source: Source, settings: Settings) -> MockAdapter:
    return MockAdapter(source, settings)
