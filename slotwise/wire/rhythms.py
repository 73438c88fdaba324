"""Rhythms on the wire. `epoch` is what must be added to the holder's times to make them Unix's."""

from collections.abc import Iterable, Mapping, Sequence

from slotwise.errors import InputError
from slotwise.foresight.cues import RHYTHM_FIELDS
from slotwise.v1 import agent_pb2

_INSTANTS = ("opened", "beat")


def encode_rhythms(
    rows: Mapping[int, Sequence[float]], epoch: float = 0.0
) -> list[agent_pb2.Rhythm]:
    messages = []
    for service, row in rows.items():
        messages.append(message := agent_pb2.Rhythm(service=service))
        for name, value in zip(RHYTHM_FIELDS, row, strict=True):
            setattr(message, name, max(value + epoch * (name in _INSTANTS), 0.0))
    return messages


def decode_rhythms(
    messages: Iterable[agent_pb2.Rhythm], service_count: int, epoch: float = 0.0
) -> dict[int, list[float]]:
    """Raises InputError, with the reason, if one cannot be true."""
    rows = {}
    for message in messages:
        values = {name: getattr(message, name) for name in RHYTHM_FIELDS}
        if message.service >= service_count or not all(0 <= v < 1e12 for v in values.values()):
            raise InputError("a rhythm is of no service, or is negative, too large or NaN")
        rows[message.service] = [v - epoch * (name in _INSTANTS) for name, v in values.items()]
    return rows
