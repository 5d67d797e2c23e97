"""YAML as plain containers that remember their lines.

It is built from parser events, not by PyYAML's loader: scalars must stay text until a field gives
them a meaning, repeated keys must be seen, and depth and aliases must be bounded before they cost
anything.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from chainfit.model.document import Location, Unquoted

MAX_DEPTH = 64
MAX_ALIASED_VALUES = 2_000_000

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_LIKELY_CAUSES = (
    ("[\t\xa0]", "replace tabs and no-break spaces with plain spaces"),
    ("^```", "remove the Markdown fence"),
    (r"^\s*//", "comments begin with #, not //"),
)
_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "map", "seq")}


class YamlError(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


class DictWithLines(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


class ListWithLines(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


def line_of(data: Any, location: Location, default: int) -> int:
    """The line of the value at `location`, or of the nearest one above it that exists."""
    line = default
    for step in location:
        if isinstance(data, DictWithLines) and step in data:
            line = data.lines.get(str(step), line)
            data = data[str(step)]
        elif isinstance(data, ListWithLines) and isinstance(step, int) and step < len(data):
            line = data.lines[step]
            data = data[step]
    return line


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class TreeReader:
    def __init__(self, text: str, first_line: int = 1) -> None:
        """`first_line` is where the text stands in its file, for messages that name a line."""
        self._first_line = first_line
        self.repeated_keys: list[tuple[int, Location, str]] = []
        """The line, location and message for each key that the latest document repeats."""
        self._text = text
        self._events: Iterator[yaml.Event] = iter(())
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        """For each anchor, its value, how many values that holds, and how deep it is."""
        self._values = 0
        """Values read so far, with aliases expanded. A long text counts as several."""
        self._aliased = 0
        """Those of them that aliases added."""
        self._deepest = 0

    def documents(self) -> Iterator[tuple[int, Any]]:
        """The first line and the content of each document that is not empty."""
        try:
            self._events = yaml.parse(self._text, _LOADER)
            for event in self._events:
                if isinstance(event, yaml.DocumentStartEvent):
                    self._anchors = {}
                    self.repeated_keys = []
                    first = next(self._events)
                    if (data := self._value(first, ())) is not None:
                        yield _line(first), data
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            line = self._text.encode()[: error.position].count(b"\n") + 1
            raise YamlError(line, "holds a control character; is it a text file?") from None

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> YamlError:
        line = error.problem_mark.line if error.problem_mark else 0
        if "nesting depth" in str(error.problem):
            # The scanner reads ahead, so it may reach its own limit before ours is checked.
            return YamlError(line + 1, _TOO_DEEP)
        nearby = "\n".join(self._text.split("\n", line + 1)[max(line - 2, 0) : line + 1])
        advice = next(
            (advice for signs, advice in _LIKELY_CAUSES if re.search(signs, nearby, re.MULTILINE)),
            "check the indentation, brackets and quotes here and just above",
        )
        return YamlError(line + 1, f"not valid YAML ({error.problem}); {advice}")

    def _value(self, event: yaml.Event, at: Location) -> Any:
        assert isinstance(event, yaml.NodeEvent)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, at)
        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag not in (None, "!") and event.tag not in _TAGS:
            raise YamlError(_line(event), f"the tag {event.tag} is not supported; remove it")
        self._check_depth(event, len(at))
        before = self._values
        deepest_outside = self._deepest
        self._deepest = len(at)
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            self._values += len(event.value) // 64
            value = self._scalar(event, at)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(at)
        else:
            value = self._mapping(at)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._values - before, self._deepest - len(at))
        self._deepest = max(self._deepest, deepest_outside)
        return value

    @staticmethod
    def _check_depth(event: yaml.Event, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise YamlError(_line(event), _TOO_DEEP)

    @staticmethod
    def _scalar(event: yaml.ScalarEvent, at: Location) -> str | None:
        if event.style or (event.tag or "").endswith(("str", "!")):
            return event.value
        # A key, a name or an item of a list may really be called `null`.
        is_name = bool(at) and (at[-1] == "name" or isinstance(at[-1], int)) and event.value
        return None if event.value in _NULLS and not is_name else Unquoted(event.value)

    def _alias(self, event: yaml.AliasEvent, at: Location) -> Any:
        if event.anchor not in self._anchors:
            raise YamlError(
                _line(event), f"*{event.anchor} needs a complete &{event.anchor} above it"
            )
        value, size, depth = self._anchors[event.anchor]
        self._values += size
        self._aliased += size
        self._deepest = max(self._deepest, len(at) + depth)
        self._check_depth(event, self._deepest)
        if self._aliased > MAX_ALIASED_VALUES:
            raise YamlError(
                _line(event), f"aliases expand past the limit of {MAX_ALIASED_VALUES:,} values"
            )
        return value

    def _sequence(self, at: Location) -> ListWithLines:
        items = ListWithLines()
        items.lines = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines.append(_line(event))
            items.append(self._value(event, (*at, len(items))))
        return items

    def _mapping(self, at: Location) -> DictWithLines:
        mapping = DictWithLines()
        inherited = []
        mapping.lines = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            line = _line(event)
            written = self._value(event, (*at, "name"))
            if not isinstance(written, str):
                raise YamlError(line, "a key must be text; is a template left unfilled?")
            key = str(written)
            value = self._value(next(self._events), (*at, key))
            if key == "<<" and isinstance(written, Unquoted):
                inherited += [(line, v) for v in (value if isinstance(value, list) else [value])]
            elif key in mapping:
                earlier = self._first_line - 1 + mapping.lines[key]
                message = f"is already given on line {earlier}; keep one of the two"
                self.repeated_keys.append((line, (*at, key), message))
            else:
                mapping[key] = value
                mapping.lines[key] = line
        for line, defaults in inherited:
            if not isinstance(defaults, DictWithLines):
                raise YamlError(line, "<< takes a mapping, as in <<: *defaults")
            for key in defaults:
                if key not in mapping:
                    mapping[key] = defaults[key]
                    mapping.lines[key] = defaults.lines[key]
        return mapping
