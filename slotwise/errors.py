"""Errors, split by whose fault they are. Each message is one line that a person can act on."""

import difflib
import heapq
from collections.abc import Iterable

_COMPARED = 100  # difflib takes 20 µs or more for each word
_MOST_PAIRS = 32


class SlotwiseError(Exception):
    """The work could not be done, though the input was fine. Commands exit with 1."""


class InputError(SlotwiseError, ValueError):
    """A file, flag, argument or message is wrong. Commands exit with 2."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown word: the nearest known one."""
    word, folded = word.casefold(), {each.casefold(): each for each in known}
    pairs = {word[at : at + 2] for at in range(0, len(word), 1 + len(word) // _MOST_PAIRS)}
    likely = heapq.nlargest(
        _COMPARED, folded, key=lambda each: (sum(map(each.__contains__, pairs)), -len(each))
    )
    nearest = difflib.get_close_matches(word, likely, n=1, cutoff=0.0)
    return f"; did you mean {folded[nearest[0]]!r}?" if nearest else ""
