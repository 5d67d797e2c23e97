"""Traces: each chain as JSON, with the times at which it arrives and departs."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from pydantic import Field

from chainfit.errors import InputError
from chainfit.files.parsing import Faults, Parsed, parse
from chainfit.files.text import Text
from chainfit.files.validation import validate
from chainfit.model.chain import ChainKey, ServiceChain
from chainfit.model.document import Document, Fault, raw_mapping

_FIRST_FIELD = re.compile(r'[\s\[]*\{(\s*"(arrive|depart|chain)"|.*"arrive")')


class Arrival(NamedTuple):
    time: float
    departure: float
    chain: ServiceChain


class TraceLine(Document):
    """One line of a trace."""

    arrive: float
    depart: float | None = Field(None, description="Absent if the chain stays.")
    chain: ServiceChain

    @classmethod
    def cross_check(cls, raw: dict[str, Any]) -> Iterator[Fault]:
        for location, message in ServiceChain.cross_check(raw_mapping(raw, "chain")):
            yield ("chain", *location), message


def is_trace(text: Text) -> bool:
    """By its name, or by the first field of its first request."""
    return text.name.endswith((".jsonl", ".ndjson")) or bool(_FIRST_FIELD.match(text.content))


def _requests(text: Text, faults: Faults) -> Iterator[Parsed]:
    """Line by line, so that a long trace is never held whole, unless `jq` has indented it."""
    first_line = text.content.lstrip().partition("\n")[0].rstrip()
    if first_line == "{" or (first_line.startswith("[") and not first_line.endswith("]")):
        yield from parse(text, faults)
        return
    start = 0
    number = 0
    content = text.content
    while start < len(content) and not faults.overflowing:
        end = content.find("\n", start) + 1 or len(content)
        number += 1
        yield from parse(Text(text.name, content[start:end], text.lossy), faults, number)
        start = end


def read_trace(text: Text, running: Collection[ChainKey] = ()) -> Iterator[Arrival]:
    """Arrivals as they are read. After a fault it only reads on, to report all faults at once."""
    faults = Faults()
    latest = -math.inf
    count = 0
    in_use_until = dict.fromkeys(running, math.inf)
    for document in _requests(text, faults):
        if (line := validate(TraceLine, document, faults)) is None:
            continue
        departure = math.inf if line.depart is None else line.depart
        key = line.chain.key
        if line.arrive < latest:
            document.report(faults, ("arrive",), f"is before {latest:g}; sort the lines by arrival")
        if departure < line.arrive:
            document.report(faults, ("depart",), "is before its arrival; swap the two")
        if in_use_until.get(key, -math.inf) > line.arrive:
            document.report(
                faults, ("chain", "metadata", "name"), f"{key} is still in use; rename one"
            )
        latest = line.arrive
        in_use_until[key] = departure
        count += 1
        if not faults:
            yield Arrival(line.arrive, departure, line.chain)
    faults.check()
    if not count:
        raise InputError(f"no requests in {text.name}")
