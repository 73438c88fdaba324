"""A GGUF file's header. The gguf package takes seconds over one model's vocabulary."""

import math
import mmap
import re
import struct
import sys
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from slotwise.errors import InputError

_STRING, _ARRAY = 8, 9
_CODES = "BbHhIif?--Qqd"  # of the struct module, by GGUF's number for each type
_NUMBERS = {kind: struct.Struct(f"<{code}") for kind, code in enumerate(_CODES) if code != "-"}
_UINT32, _UINT64 = 4, 10
_SHAPES = [struct.Struct(f"<{rank}Q") for rank in range(9)]
_MOST_KEYS, _MOST_TENSORS, _MOST_STRINGS, _MOST_LAYERS = 10_000, 100_000, 2_000_000, 1024
_LONGEST_TEXT = 100_000  # of what is kept; a whole tokenizer may be one string
_SAMPLE = 256
_PART = re.compile(r"-00001-of-(?!00000)(\d{5})\.gguf$")
_DAMAGED = "its header is damaged or cut short"

# Many models share a vocabulary. By its count and first bytes: its length, and its last bytes.
_vocabularies: dict[tuple[int, bytes], tuple[int, bytes]] = {}


class Tensor(NamedTuple):
    shape: tuple[int, ...]
    size: int
    """In bytes."""


@dataclass(frozen=True, eq=False)
class Header:
    keys: dict[str, Any]
    """An array of numbers is kept if it could have one for each layer. Any other is its length."""
    tensors: dict[str, Tensor]
    """Those that belong to no layer."""
    parameters: int = 0
    """The numbers in all its tensors."""

    @cached_property
    def architecture(self) -> str:
        return str(self.keys.get("general.architecture"))

    def of_model(self, key: str) -> Any:
        return self.keys.get(f"{self.architecture}.{key}")

    def count(self, key: str, layer: int = 0) -> int:
        """One of the model's numbers, which may be given for each layer. 0 if it is missing."""
        value = self.of_model(key)
        if isinstance(value, tuple):
            value = value[layer] if layer < len(value) else 0
        return max(int(value), 0) if isinstance(value, int) else 0

    @property
    def is_encoder(self) -> bool:
        return self.of_model("attention.causal") is False


def parts_of(path: Path) -> list[Path]:
    """All the files of a model that is split, from its first."""
    if not (part := _PART.search(path.name)):
        return [path]
    stem, count = path.name[: part.start()], part[1]
    return [path.with_name(f"{stem}-{n:05}-of-{count}.gguf") for n in range(1, int(count) + 1)]


def read_header(path: Path) -> Header:
    """Of a whole model, from its first part. Raises InputError or OSError."""
    parts = [_read_part(each, (s := each.stat()).st_size, s.st_mtime_ns) for each in parts_of(path)]
    tensors = {name: tensor for each in parts for name, tensor in each.tensors.items()}
    parameters = sum(each.parameters for each in parts)
    return Header(parts[0].keys, tensors, parameters) if parts[1:] else parts[0]


@lru_cache(maxsize=20_000)
def _read_part(path: Path, size: int, changed_at: int) -> Header:
    """The size and the time are there so that a file which has changed is read again."""
    with path.open("rb") as file:
        if file.read(8) not in (b"GGUF\2\0\0\0", b"GGUF\3\0\0\0"):
            raise InputError("it is not a GGUF file of version 2 or 3")
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            try:
                return _Reader(data).header()
            except (struct.error, KeyError, OverflowError, ValueError):
                raise InputError(_DAMAGED) from None


class _Reader:
    def __init__(self, data: mmap.mmap) -> None:
        self._data, self._at = data, 8
        self._strings_left, self._parameters = _MOST_STRINGS, 0

    def header(self) -> Header:
        tensor_count, key_count = self._number(_UINT64), self._number(_UINT64)
        if tensor_count > _MOST_TENSORS or key_count > _MOST_KEYS:
            raise InputError(_DAMAGED)
        keys = {self._text(): self._value(self._number(_UINT32)) for _ in range(key_count)}
        if len(keys) < key_count:  # zeros read as one key, again and again
            raise InputError(_DAMAGED)
        tensors, end = self._tensors(tensor_count)
        alignment = keys.get("general.alignment")
        padding = -self._at % (alignment if isinstance(alignment, int) and alignment > 0 else 32)
        if self._at + (end and padding + end) > len(self._data):
            raise InputError("it is cut short, as by a download that has not ended")
        return Header(keys, tensors, self._parameters)

    def _number(self, kind: int) -> int:
        shape = _NUMBERS[kind]
        number: int = shape.unpack_from(self._data, self._at)[0]
        self._at += shape.size
        return number

    def _text(self) -> str:
        length = self._number(_UINT64)
        start, self._at = self._at, self._at + length
        kept = self._data[start : self._at] if length <= _LONGEST_TEXT else b""
        return sys.intern(kept.decode(errors="replace"))

    def _value(self, kind: int) -> Any:
        if kind != _ARRAY:
            return self._text() if kind == _STRING else self._number(kind)
        kind, count = self._number(_UINT32), self._number(_UINT64)
        if kind == _STRING:
            self._skip_strings(count)
        elif count <= _MOST_LAYERS:
            return tuple(self._number(kind) for _ in range(count))
        else:
            self._at += count * _NUMBERS[kind].size
        return count

    def _skip_strings(self, count: int) -> None:
        """Only a walk finds their end, so where it was in a vocabulary like this one is tried."""
        data, start, unpack = self._data, self._at, _NUMBERS[_UINT64].unpack_from
        self._strings_left -= count
        if self._strings_left < 0:
            raise InputError(_DAMAGED)
        known = count, data[start : start + _SAMPLE]
        length, tail = _vocabularies.get(known, (0, b"?"))
        if data[start + length - _SAMPLE : (at := start + length)] != tail:
            at = start
            for _ in range(count):
                at += 8 + unpack(data, at)[0]
            if count > _MOST_LAYERS and at <= len(data):
                _vocabularies[known] = at - start, data[at - _SAMPLE : at]
        self._at = at

    def _tensors(self, count: int) -> tuple[dict[str, Tensor], int]:
        """Returns those of no layer, and where the data of the last one ends."""
        data, at, tensors, last = self._data, self._at, {}, (0, 0)
        length_at, rank_at = _NUMBERS[_UINT64].unpack_from, _NUMBERS[_UINT32].unpack_from
        for _ in range(count):
            name_ends = at + 8 + length_at(data, at)[0]
            if not (rank := rank_at(data, name_ends)[0]) <= 8 or not 8 < name_ends - at < 1000:
                raise InputError(_DAMAGED)
            if b"blk." not in (name := data[at + 8 : name_ends]):
                tensors[name.decode(errors="replace")] = self._tensor(name_ends)
            self._parameters += math.prod(_SHAPES[rank].unpack_from(data, name_ends + 4))
            at = name_ends + 8 * rank + 16
            last = max(last, (length_at(data, at - 8)[0], name_ends))
        self._at = at
        return tensors, last[0] + self._tensor(last[1]).size if count else 0

    def _tensor(self, at: int) -> Tensor:
        from gguf import GGML_QUANT_SIZES  # slow, and few edges need it

        rank = _NUMBERS[_UINT32].unpack_from(self._data, at)[0]
        *shape, kind = struct.unpack_from(f"<{rank}QI", self._data, at + 4)
        weights, size = GGML_QUANT_SIZES.get(kind, (8, 1))  # a newer type has at least a bit each
        return Tensor(tuple(shape), math.prod(shape) * size // weights)
