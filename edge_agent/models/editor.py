"""Applies `params` to a JSON object as it passes in pieces.

A JSON library would hold the loop for the whole of a large body, and would round its numbers. Here
a value that does not change is copied byte for byte, and is only skimmed.
"""

import json
import re
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

from edge_agent.front.model_field import NESTED, REST_OF_STRING, SPACE, matched
from slotwise.config.json_values import merged, to_json
from slotwise.config.params import LONGEST_KEY, Params

_STEP, _MEMBERS_A_STEP = 4096, 64
_LONGEST_KEY = 12 * LONGEST_KEY + 2  # with each character as a pair of escapes
_SCALAR = re.compile(rb"[\w.+-]*+")
_BEFORE = re.compile(rb"[\xef\xbb\xbf]*+")  # a byte order mark, which servers allow

_Steps = Generator[None, None, None]
_Mark = Generator[None, None, bytes]


class NotAnObjectError(ValueError):
    pass


class _Edits(NamedTuple):
    """Of one object."""

    strip: list[list[str]]
    default: dict[str, Any]
    set: dict[str, Any]

    def within(self, key: str) -> "_Edits":
        objects = (each.get(key) for each in (self.default, self.set))
        default, given = (each if isinstance(each, dict) else {} for each in objects)
        return _Edits([path[1:] for path in self.strip if path[0] == key], default, given)


class Editor:
    def __init__(self, pieces: Iterable[bytes], params: Params) -> None:
        self._pieces = (
            piece[at : at + _STEP] for piece in pieces for at in range(0, len(piece) or 1, _STEP)
        )
        self._edits = _Edits([path.split(".") for path in params.strip], params.default, params.set)
        self._data, self._at, self._out = b"", 0, list[bytes]()
        self._members = 0
        self.streams = False
        """Whether the edited body asks for a stream, once all of it has passed."""

    def edited(self) -> Iterator[bytes]:
        """Each piece is little work, and may be empty. Raises NotAnObjectError."""
        for _ in self._document():
            piece, self._out = b"".join(self._out), []
            yield piece
        yield b"".join(self._out)

    def _document(self) -> _Steps:
        yield from self._pass(_BEFORE, keep=False)
        if (yield from self._next()) != b"{":
            raise NotAnObjectError
        yield from self._object(self._edits)
        if (yield from self._next()):
            raise NotAnObjectError

    def _object(self, edits: _Edits) -> _Steps:
        self._take(1)
        missing, comma = edits.default | edits.set, b""
        if (yield from self._next()) != b"}":
            while True:
                if (yield from self._member(edits, missing, comma)):
                    comma = b","
                if (yield from self._next()) == b"}":
                    break
                yield from self._expect(b",")
        for key in missing:
            value = merged(edits.default.get(key), missing[key])
            self._out.append(b"%b%b:" % (comma, json.dumps(key).encode()))
            comma = b","
            yield from self._put(value, is_stream=edits is self._edits and key == "stream")
        self._take(1)

    def _member(
        self, edits: _Edits, missing: dict[str, Any], comma: bytes
    ) -> Generator[None, None, bool]:
        """Returns whether it stays."""
        self._members += 1
        if not self._members % _MEMBERS_A_STEP:
            yield
        key = yield from self._key()
        if keep := [key] not in edits.strip:
            self._out.append(comma)
            missing.pop(key, None)
        yield from self._value(keep=keep)
        yield from self._expect(b":", keep=keep)
        mark, is_stream = (yield from self._next()), edits is self._edits and key == "stream"
        if not keep:
            yield from self._value(keep=False)
        elif key in edits.set and not (mark == b"{" and isinstance(edits.set[key], dict)):
            yield from self._value(keep=False)
            yield from self._put(edits.set[key], is_stream=is_stream)
        elif mark == b"{" and any(inner := edits.within(key)):
            yield from self._object(inner)
        else:
            self.streams = mark == b"t" if is_stream else self.streams
            yield from self._value(keep=True)
        return keep

    def _key(self) -> Generator[None, None, str]:
        """It only looks. One that is too long for any edit to name comes as a stand-in."""
        if (yield from self._next()) != b'"':
            raise NotAnObjectError
        while len(self._data) - self._at < _LONGEST_KEY and (yield from self._read_on()):
            pass
        end = matched(REST_OF_STRING, self._data, self._at + 1).end() + 1
        if end - self._at > _LONGEST_KEY:
            return "?" * (LONGEST_KEY + 1)
        try:
            return str(json.loads(self._data[self._at : end].decode()))
        except ValueError:
            raise NotAnObjectError from None

    def _put(self, value: Any, *, is_stream: bool) -> _Steps:
        self._out.append(text := to_json(value).encode())
        self.streams = text == b"true" if is_stream else self.streams
        if len(text) > _STEP:  # a body may ask for it any number of times
            yield

    def _value(self, *, keep: bool) -> _Steps:
        mark, depth = self._data[self._at : self._at + 1], 0
        if mark not in (b'"', b"{", b"["):
            if not (mark.isalnum() or mark == b"-"):
                raise NotAnObjectError
            yield from self._pass(_SCALAR, keep=keep)
            return
        while mark:
            self._take(1, keep=keep)
            if mark != b'"':
                depth += 1 if mark in b"{[" else -1
            elif (yield from self._pass(REST_OF_STRING, keep=keep)) == b'"':
                self._take(1, keep=keep)
            else:
                break
            if not depth:
                return
            mark = yield from self._pass(NESTED, keep=keep)
        raise NotAnObjectError

    def _expect(self, mark: bytes, *, keep: bool = False) -> _Steps:
        if (yield from self._next()) != mark:
            raise NotAnObjectError
        self._take(1, keep=keep)

    def _next(self) -> _Mark:
        return self._pass(SPACE, keep=False)

    def _pass(self, pattern: re.Pattern[bytes], *, keep: bool) -> _Mark:
        """Passes what it matches. Returns the byte that follows, unless the body ends first."""
        while True:
            self._take(matched(pattern, self._data, self._at).end() - self._at, keep=keep)
            if (ahead := self._data[self._at : self._at + 2]) not in (b"", b"\\"):
                return ahead[:1]
            if not (yield from self._read_on()):
                return b""

    def _take(self, count: int, *, keep: bool = True) -> None:
        if keep:
            self._out.append(self._data[self._at : self._at + count])
        self._at += count

    def _read_on(self) -> Generator[None, None, bool]:
        if (piece := next(self._pieces, None)) is None:
            return False
        if self._data:
            yield
        self._data, self._at = self._data[self._at :] + piece, 0
        return True
