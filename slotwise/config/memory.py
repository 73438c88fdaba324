"""Sizes and capacities, with units or without, and the meters that measure them."""

import math
import re
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, PlainValidator, TypeAdapter

from slotwise.config.commands import parse_command
from slotwise.config.kinds import Device
from slotwise.config.values import MEGABYTE, has_unit, in_units, parse_size
from slotwise.errors import InputError
from slotwise.limits import MAX_DEVICES

_MOST_MEGABYTES = 30_000_000  # for the sum over all devices to fit 32 bits
_METERS = "ram, nvidia:0, amd:0 or {command: ...}"


class Megabytes(int):
    """An amount that was written with a unit."""


class Meter(NamedTuple):
    kind: Literal["ram", "nvidia", "amd", "command"]
    card: int = 0
    command: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind}:{self.card}" if self.kind in ("nvidia", "amd") else self.kind


AUTO = Megabytes(_MOST_MEGABYTES + 1)


def _amount(value: object, *, is_capacity: bool, least: int = 1) -> int:
    """A size is rounded up to whole megabytes, and a capacity down."""
    text = str(value).strip()
    if isinstance(value, Megabytes):
        return value
    if is_capacity and least and text == "auto":
        return AUTO
    if not has_unit(text):
        if text == "auto":
            raise InputError("only `capacity` can be auto; leave a size out, and a meter learns it")
        if isinstance(value, str) and re.fullmatch(r"\d[\d.,]*\s*(%|[a-zA-Z]+)", text):
            raise InputError(f"should be a whole number, or an amount such as 1.5GB, not {text!r}")
        return _COUNTS[least].validate_python(value)
    amount = (math.floor if is_capacity else math.ceil)(parse_size(text) / MEGABYTE)
    if not least <= amount <= _MOST_MEGABYTES:
        raise InputError(f"should be from {least}MB to 30TB, not {text}")
    return Megabytes(amount)


def _meter(value: object) -> Meter:
    if isinstance(value, Meter):
        return value
    if isinstance(value, dict) and list(value) == ["command"]:
        return Meter("command", command=parse_command(value["command"]))
    if value == "ram":
        return Meter("ram")
    if found := re.fullmatch(r"(nvidia|amd):(\d{1,3})", str(value)):
        return Meter("nvidia" if found[1] == "nvidia" else "amd", int(found[2]))
    raise InputError(f"should be {_METERS}, not {str(value)[:40]!r}")


def _one_or_by_device(kind: Any, is_one: str | None = None) -> PlainValidator:
    """Accepts one value, or one for each device. A mapping of only `is_one` is one value."""
    listing: Any = Annotated[dict[Device, kind], Field(min_length=1, max_length=MAX_DEVICES)]
    one, several = TypeAdapter[object](kind), TypeAdapter[object](listing)

    def check(value: object) -> object:
        by_device = isinstance(value, dict) and list(value) != [is_one]
        return (several if by_device else one).validate_python(value)

    return PlainValidator(check)


_COUNTS: dict[int, TypeAdapter[int]] = {
    least: TypeAdapter(Annotated[int, Field(ge=least, le=2**31 - 1)]) for least in (0, 1)
}
_Size = Annotated[int, PlainValidator(lambda value: _amount(value, is_capacity=False))]
_Capacity = Annotated[int, PlainValidator(lambda value: _amount(value, is_capacity=True))]

Sizes = Annotated[int | dict[str, int], _one_or_by_device(_Size)]
Capacities = Annotated[int | dict[str, int], _one_or_by_device(_Capacity)]
SleepCapacity = Annotated[int, PlainValidator(lambda v: _amount(v, is_capacity=True, least=0))]
Meters = Annotated[
    Meter | dict[str, Meter], _one_or_by_device(Annotated[Meter, PlainValidator(_meter)], "command")
]


def by_device(amounts: int | dict[str, int]) -> dict[str, int]:
    return amounts if isinstance(amounts, dict) else {"": amounts}


def in_words(amounts: int | dict[str, int]) -> str:
    """A size or a capacity as it would be written in a file."""
    if isinstance(amounts, dict):
        return f"{{{', '.join(f'{name}: {in_words(each)}' for name, each in amounts.items())}}}"
    if not isinstance(amounts, Megabytes):
        return str(amounts)
    return "auto" if amounts == AUTO else in_units(amounts)
