"""Errors, split by whose fault they are. Each message is one line that a person can act on."""

import difflib
from collections.abc import Iterable


class SlotwiseError(Exception):
    """The work could not be done, though the input was fine. Commands exit with 1."""


class InputError(SlotwiseError, ValueError):
    """A file, flag, argument or message is wrong. Commands exit with 2."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest known one."""
    folded = {each.casefold(): each for each in known}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.0)
    return f"; did you mean {folded[nearest[0]]!r}?" if nearest else ""
