"""A GGUF file's header. The gguf package takes seconds over one model's vocabulary."""

import mmap
import struct
from pathlib import Path
from typing import NamedTuple

from slotwise.errors import InputError

_STRING, _ARRAY = 8, 9
_NUMBERS = {
    kind: struct.Struct(f"<{code}") for kind, code in enumerate("BbHhIif?--Qqd") if code != "-"
}
_UINT32, _UINT64 = 4, 10
_LONGEST_TEXT = 256  # of what is kept; a template or a whole tokenizer may be one string


class Header(NamedTuple):
    keys: dict[str, object]
    """Less the arrays."""
    tensors: set[str]

    def of_model(self, key: str) -> object:
        return self.keys.get(f"{self.keys.get('general.architecture')}.{key}")


def read_header(path: Path) -> Header:
    """Raises InputError or OSError."""
    with path.open("rb") as file:
        if file.read(8) not in (b"GGUF\2\0\0\0", b"GGUF\3\0\0\0"):
            raise InputError("it is not a GGUF file of version 2 or 3")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            try:
                return _Reader(data).header()
            except (struct.error, KeyError, OverflowError):
                raise InputError("its header is damaged or cut short") from None


class _Reader:
    def __init__(self, data: mmap.mmap) -> None:
        self._data, self._at = data, 8

    def header(self) -> Header:
        tensor_count, key_count = self._number(_UINT64), self._number(_UINT64)
        keys = {self._text(): self._value(self._number(_UINT32)) for _ in range(key_count)}
        offsets = {self._text(): self._offset() for _ in range(tensor_count)}
        if self._at + max(offsets.values(), default=0) > len(self._data):
            raise InputError("it is cut short, as by a download that has not ended")
        return Header(keys, set(offsets))

    def _number(self, kind: int) -> int:
        shape = _NUMBERS[kind]
        number: int = shape.unpack_from(self._data, self._at)[0]
        self._at += shape.size
        return number

    def _text(self) -> str:
        length = self._number(_UINT64)
        start, self._at = self._at, self._at + length
        return self._data[start : start + min(length, _LONGEST_TEXT)].decode(errors="replace")

    def _value(self, kind: int) -> object:
        if kind != _ARRAY:
            return self._text() if kind == _STRING else self._number(kind)
        kind, count = self._number(_UINT32), self._number(_UINT64)
        if kind == _STRING:
            for _ in range(count):
                self._text()
        else:
            self._at += count * _NUMBERS[kind].size
        return None

    def _offset(self) -> int:
        """Of a tensor's data. Its dimensions and its type come first."""
        dimensions = self._number(_UINT32)
        self._at += 8 * dimensions + 4
        return self._number(_UINT64)
