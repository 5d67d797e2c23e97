"""From bytes on disk to text, whichever editor or shell wrote them."""

import codecs
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from chainfit.errors import InputError

MIB = 2**20
MAX_DOCUMENT_BYTES = 32 * MIB
MAX_DATA_BYTES = 512 * MIB
"""For inventories, cluster dumps and traces."""

UNDECODABLE = "\ufffd"
_SUFFIXES = (".yaml", ".yml", ".json")
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    name: str
    content: str
    lossy: bool = False
    """Whether bytes of an unknown code page became UNDECODABLE, which only comments may hold."""


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of a first character that is ASCII.
    if len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def decode(name: str, data: bytes) -> Text:
    encoding = _encoding(data)
    try:
        content = data.decode(encoding)
        lossy = False
    except UnicodeDecodeError:
        content = data.decode(encoding, errors="replace")
        lossy = True
    content = content.replace("\r\n", "\n").replace("\r", "\n")
    # Files joined with `cat` or `copy` keep each part's byte-order mark, and may end in Ctrl-Z.
    return Text(name, content.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a"), lossy)


def read_text(path: Path, limit: int = MAX_DOCUMENT_BYTES) -> Text:
    name = "standard input" if str(path) == "-" else str(path)
    too_large = InputError(f"{name}: larger than the limit of {limit // MIB} MiB; split it")
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(limit + 1)
        elif path.stat().st_size > limit:
            raise too_large
        else:
            with path.open("rb") as file:
                data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    if len(data) > limit:
        raise too_large
    return decode(name, data)


def files_in(paths: Iterable[Path]) -> list[Path]:
    """Each file once; a folder stands for the YAML and JSON files directly in it."""
    found: dict[str, Path] = {}
    for path in paths:
        try:
            files = [path]
            if path.is_dir():
                visible = (p for p in sorted(path.iterdir()) if not p.name.startswith("."))
                files = [p for p in visible if p.suffix.lower() in _SUFFIXES and not p.is_dir()]
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        for file in files:
            found.setdefault(os.path.realpath(file), file)
    return list(found.values())


@contextmanager
def replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the place of `path` whole when the block ends well, or not at all."""
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device is written to, never replaced.
            with path.open("w", encoding="utf-8") as stream:
                yield stream
            return
        target = path.resolve()
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".chainfit-") as folder:
            temporary = Path(folder, target.name)
            with temporary.open("w", encoding="utf-8") as file:
                if target.exists():
                    temporary.chmod(target.stat().st_mode)
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
