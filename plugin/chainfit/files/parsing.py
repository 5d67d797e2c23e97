"""From text to documents that can say where in the file each value stands."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from chainfit.errors import InputError
from chainfit.files.text import UNDECODABLE, Text
from chainfit.files.yaml_tree import MAX_DEPTH, TreeReader, YamlError, line_of
from chainfit.model.document import Location

MAX_FAULTS_SHOWN = 200


class Faults:
    """Collects what is wrong, so that users see all of it at once."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, int, str], None] = {}

    def __len__(self) -> int:
        return len(self._found)

    @property
    def overflowing(self) -> bool:
        """Whether there are more than will be shown, so that checking may stop."""
        return len(self) > MAX_FAULTS_SHOWN

    def add(self, file: str, line: int, message: str) -> None:
        self._found[file, line, message] = None

    def absorb(self, error: InputError) -> None:
        for message in error.faults:
            self.add("", 0, message)

    def check(self) -> None:
        """Raises InputError with the faults, by file and line, if there are any."""
        lines = [
            f"{file}:{line}: {message}" if line else f"{file}: {message}" if file else message
            for file, line, message in sorted(self._found, key=lambda fault: fault[:2])
        ]
        if self.overflowing:
            lines[MAX_FAULTS_SHOWN:] = ["and more; correct these first"]
        if lines:
            raise InputError(lines)


def field_path(location: Location) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:80]}" for step in location)
    return "".join(steps).removeprefix(".").encode("unicode_escape").decode()


@dataclass(frozen=True, slots=True)
class Parsed:
    """A document as plain data, with what is needed to report a fault at its line."""

    data: Any
    file: str
    line: int = 0
    """Zero for data that came from no file."""
    json_text: str = ""
    """JSON is parsed without line numbers, for speed. A fault has this text parsed again."""
    location_in_json: Location = ()
    """The keys and indexes that lead from the top of `json_text` to `data`."""

    @property
    def kind(self) -> str:
        return str(self.data.get("kind") or "") if isinstance(self.data, dict) else ""

    def child(self, step: str | int) -> "Parsed":
        line = self.line if self.json_text else line_of(self.data, (step,), self.line)
        return replace(
            self, data=self.data[step], line=line, location_in_json=(*self.location_in_json, step)
        )

    def line_at(self, location: Location) -> int:
        if self.json_text:
            return (
                self.line
                - 1
                + line_of(_with_lines(self.json_text), self.location_in_json + location, 1)
            )
        return line_of(self.data, location, self.line)

    def report(self, faults: Faults, location: Location, message: str) -> None:
        if not faults.overflowing:
            field = f"{field_path(location)}: " if location else ""
            faults.add(self.file, self.line_at(location), field + message)


def _as_yaml(json_text: str) -> str:
    """JSON is valid YAML once its tabs and its escaped surrogate pairs are replaced."""
    return re.sub(r"\\u[dD][89a-fA-F]..", "?", json_text.replace("\t", " "))


@lru_cache(maxsize=1)
def _with_lines(json_text: str) -> Any:
    try:
        return next(TreeReader(_as_yaml(json_text)).documents())[1]
    except YamlError:
        return None


class _RepeatedKeyError(Exception):
    pass


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise _RepeatedKeyError
    return mapping


_JSON = json.JSONDecoder(object_pairs_hook=_without_repeated_keys)
_SPACE = re.compile(r"\s*")


def _levels(data: Any) -> Iterator[list[Any]]:
    """The values at each depth. It does not recurse, since the data may be too deep."""
    level = [data]
    while level:
        yield level
        containers = (value for value in level if isinstance(value, dict | list))
        level = [item for c in containers for item in (c.values() if isinstance(c, dict) else c)]


def _json_documents(text: Text, line: int) -> list[Parsed] | None:
    """None unless it is all sound JSON. The YAML reader then reads it, or explains the fault."""
    documents = []
    end = 0
    previous_start = 0
    while (space := _SPACE.match(text.content, end)) and space.end() < len(text.content):
        start = space.end()
        if text.content[start] not in "{[":
            return None
        try:
            data, end = _JSON.raw_decode(text.content, start)
        except (ValueError, RecursionError, _RepeatedKeyError):
            return None
        source = text.content[start:end]
        may_be_deep = source.count("{") + source.count("[") > MAX_DEPTH
        if may_be_deep and sum(1 for _ in _levels(data)) > MAX_DEPTH + 1:
            return None
        line += text.content.count("\n", previous_start, start)
        previous_start = start
        documents.append(Parsed(data, text.name, line, source))
    return documents


def _yaml_documents(text: Text, faults: Faults, first_line: int) -> list[Parsed]:
    documents = []
    looks_like_json = text.content.lstrip().startswith(("{", "["))
    reader = TreeReader(
        text.content.replace("\t", " ") if looks_like_json else text.content, first_line
    )
    try:
        for line, data in reader.documents():
            if first_line > 1:
                documents.append(Parsed(data, text.name, first_line, text.content))
            else:
                documents.append(Parsed(data, text.name, line))
            for at, location, message in reader.repeated_keys:
                faults.add(text.name, first_line - 1 + at, f"{field_path(location)}: {message}")
    except YamlError as error:
        last = text.content.rstrip("\n").count("\n") + 1
        faults.add(text.name, first_line - 1 + min(error.line, last), str(error))
    return documents


def _undecodable(data: Any, at: Location = ()) -> Iterator[Location]:
    if isinstance(data, dict | list):
        for step, item in data.items() if isinstance(data, dict) else enumerate(data):
            if UNDECODABLE in str(step):
                yield (*at, step)
            yield from _undecodable(item, (*at, step))
    elif isinstance(data, str) and UNDECODABLE in data:
        yield at


def _opened_lists(document: Parsed) -> Iterator[Parsed]:
    if document.kind.endswith("List") and isinstance(document.data.get("items"), list):
        items = document.child("items")
        for item in items.data:
            # The API server states the kind and version once, for all the items of a list.
            if isinstance(item, dict) and document.kind != "List":
                item.setdefault("kind", document.kind.removesuffix("List"))
                if "apiVersion" in document.data:
                    item.setdefault("apiVersion", document.data["apiVersion"])
        yield from _opened_lists(items)
    elif isinstance(document.data, list):
        for i in range(len(document.data)):
            yield from _opened_lists(document.child(i))
    else:
        yield document


def parse(text: Text, faults: Faults, first_line: int = 1) -> list[Parsed]:
    """The documents of a YAML or JSON text, with lists of documents opened."""
    documents = _json_documents(text, first_line)
    if documents is None:
        documents = _yaml_documents(text, faults, first_line)
    for document in documents if text.lossy else ():
        for location in _undecodable(document.data):
            document.report(faults, location, "is in an unknown code page; save the file as UTF-8")
    return [member for document in documents for member in _opened_lists(document)]
