"""The stream between two agents: an upgraded HTTP connection with messages in it."""

from collections.abc import Iterator
from typing import Final, Generic, TypeVar

from google.protobuf.message import DecodeError, Message

from slotwise.errors import InputError

FAMILY: Final = b"slotwise-peer/"
PROTOCOL: Final = FAMILY + b"2"

_Kind = TypeVar("_Kind", bound=Message)


def frame(message: Message) -> bytes:
    data = message.SerializeToString()
    return len(data).to_bytes(4) + data


class Frames(Generic[_Kind]):
    def __init__(self, kind: type[_Kind], longest: int) -> None:
        self._kind, self._longest = kind, longest
        self._data = bytearray()

    def feed(self, piece: bytes) -> Iterator[_Kind]:
        """Raises InputError."""
        data = self._data
        data += piece
        while len(data) >= 4:
            if (length := int.from_bytes(data[:4])) > self._longest:
                raise InputError(f"it sent a message of over {self._longest:,} bytes")
            if len(data) < 4 + length:
                return
            try:
                message = self._kind.FromString(bytes(data[4 : 4 + length]))
            except DecodeError:
                raise InputError("it sent a message that cannot be read") from None
            del data[: 4 + length]
            yield message
