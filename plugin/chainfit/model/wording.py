"""Pieces of messages."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def some_of(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that should have been one of `known`."""
    by_lower = {name.lower(): name for name in known}
    if close := get_close_matches(word[:100].lower(), by_lower, n=1):
        return f"did you mean {by_lower[close[0]]!r}?"
    return f"choose from {some_of(sorted(by_lower.values()), 16)}" if by_lower else "there is none"
