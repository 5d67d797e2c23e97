"""Chains from a folder.

Absence is weak evidence: a lost mount, a failed copy and a deletion all look alike. So a chain is
gone only if the folder shows that it is whole, and the chain's record says which file to expect.
"""

import os
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from chainfit.errors import InputError, StalePlanError
from chainfit.files.loading import chains_in
from chainfit.files.parsing import Faults, Parsed, parse
from chainfit.files.text import Text, files_in, read_text
from chainfit.interfaces import Declaration, Reading, Report, Wake, source_of
from chainfit.model.chain import ChainKey
from chainfit.model.controller import ControllerSettings
from chainfit.model.document import raw_mapping
from chainfit.model.placement import Placement
from chainfit.model.quantity import SECOND

KEEP = ".keep"
"""In a folder without chains, it says that this is meant."""

_POLL_SECONDS = 0.5
_END_MARK = re.compile(r"^\.\.\.\s*\Z", re.MULTILINE)

Version = tuple[int, ...]
"""Changes whenever a file does. Its first number is the time of modification."""


@dataclass
class _File:
    seen: Version = ()
    readable_at: float = 0
    """When it will have stayed the same for long enough."""
    read: Version | None = None
    text: str = ""
    declarations: list[Declaration] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    dropped: set[ChainKey] = field(default_factory=set)
    """Chains that left it while a later one stayed, which no truncation can cause."""


class _LastFile:
    """Tells the removal of a folder's only file from a folder that was swapped for an empty one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.forget()

    def forget(self) -> None:
        self._held_one: object = None
        self._emptied: object = None

    def was_removed(self, files: int) -> bool:
        try:
            own = self._folder.stat()
            parent = self._folder.resolve().parent.stat()
        except OSError:
            self.forget()
            return False
        identity = (own.st_dev, own.st_ino)
        # A new folder may get the old one's inode, but making it changes the parent.
        untouched = (identity, parent.st_mtime_ns)
        removed = not files and (self._held_one == untouched or self._emptied == identity)
        self._held_one = untouched if files == 1 else None
        self._emptied = identity if removed else None
        return removed


class Folder:
    def __init__(
        self, path: Path, namespace: str, settings: ControllerSettings, clock: Callable[[], float]
    ) -> None:
        self._path = path.absolute()
        self._namespace = namespace
        self._clock = clock
        # Links are not followed: tools that sync a folder point one at each new version.
        self.name = settings.name or ":".join(filter(None, (namespace, os.path.abspath(path))))
        self._settle = settings.settle / SECOND
        self._grace = settings.remove_after / SECOND
        self._files: dict[str, _File] = {}
        self._absent_since: dict[ChainKey, float] = {}
        self._versions: dict[str, Version] = {}
        self._closed = threading.Event()
        self._looking = threading.Lock()
        self._last_file = _LastFile(self._path)

    def watch(self, wake: Wake) -> None:
        def poll() -> None:
            last: object = None
            while not self._closed.wait(_POLL_SECONDS):
                try:
                    listing: object = self._listing()
                except InputError as error:
                    listing = str(error)
                if listing != last:
                    last = listing
                    wake()

        threading.Thread(target=poll, name="folder", daemon=True).start()

    def read(self, running: Mapping[ChainKey, Placement]) -> Reading:
        now = self._clock()
        problems = self._refresh(now)
        declared = {d.key: d for d in self._declared()}
        waits = [f.readable_at - now for f in self._files.values() if f.read != f.seen]
        absent = self._absent_since
        self._absent_since = {}
        for key, placement in running.items():
            if key in declared or source_of(placement.origin) != self.name:
                continue
            if doubt := self._doubt(placement, problems):
                fault = f"it is no longer declared, but stays: {doubt}"
                declared[key] = Declaration(key, placement.origin, fault=fault)
                continue
            since = absent.get(key, now)
            self._absent_since[key] = since
            if now < since + self._grace:
                waits.append(since + self._grace - now)
            elif all(file.read == file.seen for file in self._files.values()):
                declared[key] = Declaration(key, placement.origin, gone=True)
        return Reading(list(declared.values()), problems, min(waits, default=None))

    def _listing(self) -> dict[str, Version]:
        with self._looking:
            if not os.path.isdir(self._path):
                self._last_file.forget()
                raise InputError(f"{self._path}: there is no such folder")
            listing = {path.name: _version(path) for path in files_in([self._path])}
            removed = self._last_file.was_removed(len(listing))
        if not (listing or removed or os.path.exists(self._path / KEEP)):
            raise InputError(f"{self._path} has no chains; if that is meant, create {KEEP} in it")
        return listing

    def _refresh(self, now: float) -> list[str]:
        try:
            self._versions = self._listing()
        except InputError as error:
            self._files = {}
            return list(error.faults)
        self._files = {name: self._files.get(name) or _File() for name in self._versions}
        for name, file in self._files.items():
            if file.seen != self._versions[name]:
                file.seen = self._versions[name]
                file.readable_at = now + self._settle
                if file.text and self._looks_cut(name, file.text):
                    file.readable_at = now + max(self._settle, self._grace)
            if now >= file.readable_at and (file.read != file.seen or not file.text):
                self._load(name, file, now)
        return [fault for file in self._files.values() for fault in file.faults]

    def _looks_cut(self, name: str, former: str) -> bool:
        try:
            text = _read(self._path / name).content
        except InputError:
            return False
        return bool(text) and text != former and former.startswith(text)

    def _load(self, name: str, file: _File, now: float) -> None:
        path = self._path / name
        faults = Faults()
        before = [declaration.key for declaration in file.declarations]
        content = ""
        documents = []
        try:
            text = _read(path)
            documents = parse(text, faults)
            content = text.content
        except InputError as error:
            faults.absorb(error)
        if _version(path) != file.seen:
            file.readable_at = now + self._settle
            return
        file.read = file.seen
        file.text = content
        file.declarations = []
        file.faults = _lines(faults)
        for document in () if file.faults else documents:
            self._add(document, f"{self.name}/{name}", file)
        if not (documents or file.faults or _END_MARK.search(content)):
            file.faults = [f"{path} is empty; remove it, or end it with a line `...`"]
        keys = {d.key for d in file.declarations}
        last_kept = max((i for i, key in enumerate(before) if key in keys), default=0)
        file.dropped = (file.dropped | set(before[:last_kept])) - keys

    def _add(self, document: Parsed, origin: str, file: _File) -> None:
        faults = Faults()
        modified = file.seen[0] / 1e9
        for chain in chains_in([document], faults, self._namespace):
            file.declarations.append(Declaration(chain.key, origin, chain, since=modified))
        lines = _lines(faults)
        file.faults += lines
        metadata = raw_mapping(document.data, "metadata")
        if lines and document.kind == "ServiceChain" and "name" in metadata:
            key = ChainKey(str(metadata.get("namespace") or self._namespace), str(metadata["name"]))
            file.declarations.append(Declaration(key, origin, fault="; ".join(lines)))

    def _declared(self) -> Iterator[Declaration]:
        by_key = defaultdict(list)
        for file in self._files.values():
            for declaration in file.declarations:
                by_key[declaration.key].append(declaration)
        for first, *others in by_key.values():
            if others:
                fault = f"it is declared twice, in {first.origin} and {others[0].origin}"
                first = first._replace(chain=None, fault=fault)
            yield first

    def _doubt(self, placement: Placement, problems: Sequence[str]) -> str | None:
        """Why a chain that is no longer declared may not be meant to go."""
        # It may have moved to the very file that cannot be read.
        if problems:
            return problems[0]
        name = placement.origin.rpartition("/")[2]
        file = self._files.get(name)
        if file is None or file.read is None:
            return None
        if placement.key in file.dropped or _END_MARK.search(file.text):
            return None
        return f"{name} may be cut short; end it with a line `...`, or use `chainfit delete`"

    def claim(self, declaration: Declaration) -> None:
        """The record's origin is all the claim there is."""

    def may_delete(self, declaration: Declaration) -> bool:
        if self._listing() != self._versions:
            raise StalePlanError(f"{self._path} has changed meanwhile")
        return True

    def release(self, declaration: Declaration) -> None:
        """Nothing in the folder waits for a deletion."""

    def publish(self, reports: Sequence[Report]) -> None:
        """The folder is only read. The log and the metrics tell the state of its chains."""

    def close(self) -> None:
        self._closed.set()


def _read(path: Path) -> Text:
    # Reading a pipe would never end.
    if not os.path.isfile(path):
        raise InputError(f"{path}: not a readable file")
    return read_text(path)


def _version(path: Path) -> Version:
    try:
        status = path.stat()
    except OSError:
        return (0,)
    return status.st_mtime_ns, status.st_ctime_ns, status.st_ino, status.st_size


def _lines(faults: Faults) -> list[str]:
    try:
        faults.check()
    except InputError as error:
        return list(error.faults)
    return []
