"""Lines and tables for a terminal. Lines are never wrapped, so that they can be searched."""

import re
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len
from rich.text import Text

_BAR_WIDTH = 10

STYLES = {"healthy": "green", "survives": "green", "degraded": "yellow", "down": "red"}


def printable(text: str) -> str:
    """Escapes control characters: text from a cluster or a file must not drive the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def line(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], indent: str = "") -> Iterator[Text]:
    """Columns that are empty throughout are left out, and so is a table without rows."""
    body = [[printable(cell) for cell in row] for row in rows]
    if not body:
        return
    shown = [i for i in range(len(header)) if any(row[i] for row in body)]
    widths = {i: max(cell_len(row[i]) for row in (header, *body)) for i in shown}
    for row in (header, *body):
        cells = (row[i] + " " * (widths[i] - cell_len(row[i])) for i in shown)
        yield Text((indent + "  ".join(cells)).rstrip(), "dim" if row is header else "")


def sections(*parts: Iterable[Text]) -> Iterator[Text]:
    """Each part that is not empty, followed by a blank line."""
    for part in parts:
        if lines := list(part):
            yield from lines
            yield Text()


def bar(share: float) -> str:
    filled = min(round(_BAR_WIDTH * share), _BAR_WIDTH)
    return f"{'█' * filled}{'·' * (_BAR_WIDTH - filled)} {share:4.0%}"
