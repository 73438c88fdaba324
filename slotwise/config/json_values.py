"""Values that a file gives for JSON. Numbers stay text throughout, so none is ever rounded."""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_WORDS = {"true", "True", "TRUE", "false", "False", "FALSE"}
_NUMBER = re.compile(r"(?:\+|(-))?(?=\.?[0-9])(0|[1-9][0-9]*)?(\.[0-9]*)?([eE][-+]?[0-9]+)?")


class Bare(str):
    """A number, true or false that was written with no quotes. To all but JSON it is text."""

    __slots__ = ()


def as_written(text: str) -> str:
    """Marks an unquoted scalar as `Bare` if JSON would read it as a number or a boolean."""
    return Bare(text) if text in _WORDS or _NUMBER.fullmatch(text) else text


def to_json(value: Any) -> str:
    if isinstance(value, Mapping):
        members = (f"{json.dumps(key)}:{to_json(each)}" for key, each in value.items())
        return f"{{{','.join(members)}}}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(to_json, value))}]"
    if not isinstance(value, Bare):
        return json.dumps(value)
    if (number := _NUMBER.fullmatch(value)) is None:
        return value.lower()
    sign, whole, fraction, exponent = number.groups("")  # YAML allows +1, .5 and 1.
    return f"{sign}{whole or 0}{fraction}{'0' * (fraction == '.')}{exponent}"


def from_json(text: str | bytes) -> Any:
    """Parses JSON, or raises ValueError. NaN and Infinity, which are not JSON, become null."""
    try:
        return json.loads(text, parse_int=Bare, parse_float=Bare, parse_constant=lambda _: None)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def object_in(text: str | bytes) -> dict[str, Any] | None:
    """The JSON object that the text is, or None if it is anything else."""
    with suppress(ValueError):
        if isinstance(found := from_json(text), dict):
            return found
    return None


def merged(under: Any, over: Any) -> Any:
    """Objects are merged key by key, at any depth. Anything else is replaced."""
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return under | {key: merged(under.get(key), value) for key, value in over.items()}
