"""The errors that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, option or argument cannot be used. The message names the place and the cause."""


class RunError(RuntimeError):
    """Sound input could not be run: no worker came, the disk is full, and the like."""


def suggest(name: str, candidates: Iterable[str]) -> str:
    """A sentence offering the candidate nearest to a mistyped name, or listing them."""
    by_folded = {candidate.casefold(): candidate for candidate in candidates}
    if close := get_close_matches(name.casefold(), by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    names = list(by_folded.values())
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."
