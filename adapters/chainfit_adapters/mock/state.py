"""What was done to the mock cluster, kept in a file that is replaced whole under a lock."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import orjson

from chainfit.errors import InputError, PlatformError
from chainfit.files.text import MAX_DATA_BYTES, read_text, replacing
from chainfit.model.chain import ChainKey
from chainfit.model.placement import Placement
from chainfit.model.record import read_record, write_record

FORMAT = 1
KIND = "MockState"
LOCK_SECONDS = 60


@dataclass
class State:
    chains: dict[ChainKey, Placement] = field(default_factory=dict)
    deleted: set[ChainKey] = field(default_factory=set)
    """Chains that the inventory lists as running and that have been deleted since."""
    marks: dict[str, str] = field(default_factory=dict)
    """By host: `marked`, `cordoned`, `drained`, or `restored` if the inventory has it released."""

    def copy(self) -> "State":
        return State(dict(self.chains), set(self.deleted), dict(self.marks))


def _entry(placement: Placement) -> orjson.Fragment:
    moved = {i.name: i.moved_at for i in placement.instances if i.moved_at}
    return orjson.Fragment(json.dumps({"record": write_record(placement), "movedAt": moved}))


class _Writer:
    """Keeps the text of the chains that it wrote last, since a change touches few of them."""

    def __init__(self) -> None:
        self._entries: dict[ChainKey, tuple[Placement, orjson.Fragment]] = {}

    def text(self, state: State) -> str:
        known, self._entries = self._entries, {}
        for key, placement in state.chains.items():
            same = key in known and known[key][0] is placement
            self._entries[key] = known[key] if same else (placement, _entry(placement))
        document = {
            "kind": KIND,
            "format": FORMAT,
            "chains": [entry for _, entry in self._entries.values()],
            "deleted": sorted(map(list, state.deleted)),
            "hostMarks": state.marks,
        }
        return orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE).decode()


def _chain(entry: dict[str, Any]) -> Placement:
    placement, moved = read_record(entry["record"]), entry["movedAt"]
    instances = (
        i._replace(moved_at=float(moved[i.name])) if i.name in moved else i
        for i in placement.instances
    )
    return replace(placement, instances=tuple(instances))


def _read(path: Path, text: str) -> State:
    if not text.strip():
        return State()
    try:
        data = json.loads(text)
        if data["kind"] != KIND:
            raise KeyError("kind")
        if data["format"] != FORMAT:
            raise ValueError(
                f"it has format {data['format']}, from a newer chainfit; upgrade to read it"
            )
        chains = {placement.key: placement for placement in map(_chain, data["chains"])}
        return State(chains, {ChainKey(*key) for key in data["deleted"]}, dict(data["hostMarks"]))
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        problem = "it is damaged, or not a state file of chainfit; restore it or name another"
    except ValueError as error:
        problem = str(error)
    raise InputError(f"{path}: cannot use the state: {problem}")


def file_version(path: Path) -> object:
    """Differs once the file has been replaced or edited."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_ctime_ns, status.st_size


class Store:
    """Without a path the state lasts as long as the process."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._state = path, State()
        self._version: object = None
        self._text = ""
        self._guard, self._writer = threading.RLock(), _Writer()

    def read(self) -> State:
        with self._guard:
            if self._path and (version := file_version(self._path)) != self._version:
                text = read_text(self._path, MAX_DATA_BYTES).content if version else ""
                if text != self._text:
                    self._state = _read(self._path, text)
                self._version, self._text = version, text
            return self._state

    @contextmanager
    def editing(self) -> Iterator[State]:
        with self._guard, self._locked():
            self._version = object()  # under the lock, trust the file alone
            before = self.read()
            state = before.copy()
            yield state
            if state != before and self._path:
                text = self._writer.text(state)
                with replacing(self._path) as file:
                    file.write(text)
                self._version, self._text = file_version(self._path), text
            self._state = state

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if self._path is None:
            yield
            return
        from filelock import FileLock, Timeout  # slow to import, and dry runs do without

        if not self._path.parent.is_dir():
            raise InputError(f"cannot write {self._path}: there is no such folder")
        lock = FileLock(f"{self._path.resolve()}.lock", timeout=LOCK_SECONDS)
        try:
            lock.acquire()
        except Timeout:
            raise PlatformError(
                f"another process has kept {self._path} locked for a minute"
            ) from None
        except OSError as error:
            raise InputError(f"cannot lock {self._path}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()
