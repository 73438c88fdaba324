"""Finds a body's `model`, and where it stands, while the body passes in pieces.

A JSON or form library would hold the whole of a 200 MB body, and say nothing of positions. These
only skim: whether the rest of the body makes sense is for the service to say.
"""

import json
import re
from email.parser import BytesHeaderParser
from typing import Protocol

_LONGEST_VALUE = 4096
_MOST_MODELS = 16
_LONGEST_PART_HEAD = 8192
_MOST_PARTS = 1000

_STRING = rb'"(?:[^"\\]++|\\.)*+"'
_REST_OF_STRING = re.compile(rb'(?:[^"\\]++|\\.)*+', re.DOTALL)
_NESTED = re.compile(rb'(?:[^"{}\[\]]++|%b)*+' % _STRING, re.DOTALL)
_TOP_LEVEL = re.compile(rb'[^"{}\[\],:]*+')


class ModelFinder(Protocol):
    spans: list[tuple[int, int]]
    """Of the value, each time that the field is given. The last one counts."""

    def feed(self, piece: bytes) -> None: ...

    def model(self) -> str | None:
        """Once the body has ended."""

    def encode(self, name: str) -> bytes:
        """What stands in a span for another name."""


def finder_for(content_type: str) -> ModelFinder:
    if content_type.lower().startswith("multipart/"):
        return FormFinder(content_type)
    return JsonFinder()  # whatever its type: curl -d calls JSON a form


class JsonFinder:
    def __init__(self) -> None:
        self.spans: list[tuple[int, int]] = []
        self._model: str | None = None
        self._passed = 0  # bytes before `_unread`
        self._unread = b""
        self._depth = 0
        self._closed = self._broken = self._skipping = False
        self._at_value = self._wanted = False

    def encode(self, name: str) -> bytes:
        return json.dumps(name).encode()

    def model(self) -> str | None:
        return self._model if self._closed and not self._broken else None

    def feed(self, piece: bytes) -> None:
        data, at = self._unread + piece, 0
        while at < len(data) and not self._broken:
            if (after := self._step(data, at)) == at:
                break
            at = after
        self._passed += at
        self._unread = b"" if self._broken else data[at:]

    def _step(self, data: bytes, at: int) -> int:
        """Passes one token, and returns where it ends. Returns `at` if more must come first."""
        if self._skipping:
            at = _end_of(_REST_OF_STRING, data, at)
            self._skipping = data[at : at + 1] != b'"'
            return at + (not self._skipping)
        at = _end_of(_NESTED if self._depth > 1 else _TOP_LEVEL, data, at)
        if not (mark := data[at : at + 1]):
            return at
        if self._depth == 0 and (mark != b"{" or self._closed):
            self._broken = True
        elif mark == b'"':
            return self._string(data, at)
        elif mark in b"{[":
            self._depth += 1
        elif mark in b"}]":
            self._depth -= 1
            self._closed = self._depth == 0
        else:
            self._at_value = mark == b":"
        return at + 1

    def _string(self, data: bytes, at: int) -> int:
        if self._depth == 1 and (self._wanted or not self._at_value):
            end = _end_of(_REST_OF_STRING, data, at + 1)
            whole = data[end : end + 1] == b'"'
            if end - at > _LONGEST_VALUE:
                self._wanted = False
            elif not whole:
                return at
            else:
                self._read(data[at : end + 1], self._passed + at)
                return end + 1
        self._skipping = True
        return at + 1

    def _read(self, token: bytes, position: int) -> None:
        try:
            text = json.loads(token) if b"\\" in token else token[1:-1].decode()
        except ValueError:
            self._broken = True
            return
        if self._at_value:
            self._model = text
            self.spans.append((position, position + len(token)))
            self._broken = len(self.spans) > _MOST_MODELS
        self._wanted = not self._at_value and text == "model"
        if self._wanted:
            self._model = None


def _end_of(pattern: re.Pattern[bytes], data: bytes, at: int) -> int:
    found = pattern.match(data, at)
    return at if found is None else found.end()


class FormFinder:
    def __init__(self, content_type: str) -> None:
        self.spans: list[tuple[int, int]] = []
        self._model: str | None = None
        self._parser = BytesHeaderParser()
        header = f"Content-Type: {content_type}".encode("latin-1", "replace")
        try:
            boundary = self._parser.parsebytes(header).get_boundary()
        except (ValueError, TypeError):
            boundary = None
        self._mark = f"\r\n--{boundary}".encode(errors="replace")
        self._unread, self._passed = b"\r\n", -2  # so that the first boundary is like the others
        self._parts_left = _MOST_PARTS if boundary else 0

    def encode(self, name: str) -> bytes:
        return name.encode(errors="replace")

    def model(self) -> str | None:
        return self._model

    def feed(self, piece: bytes) -> None:
        data, at = self._unread + piece, 0
        while self._parts_left:
            if (begin := data.find(self._mark, at)) < 0:
                at = max(at, len(data) - len(self._mark))
                break
            at = self._part(data, begin)
            if at == begin:
                break
            self._parts_left -= 1
        self._passed += at
        self._unread = data[at:] if self._parts_left else b""

    def _part(self, data: bytes, begin: int) -> int:
        """Returns where to go on from, which is `begin` if more must come first."""
        head = begin + len(self._mark)
        if (split := data.find(b"\r\n\r\n", head, head + _LONGEST_PART_HEAD)) < 0:
            return begin if len(data) < head + _LONGEST_PART_HEAD else head
        if not self._names_model(data[head:split]):
            return split + 2
        value, most = split + 4, _LONGEST_VALUE + len(self._mark)
        if (end := data.find(self._mark, value, value + most)) < 0:
            return begin if len(data) < value + most else value
        self._model = data[value:end].decode(errors="replace").strip()
        self.spans.append((self._passed + value, self._passed + end))
        return end

    def _names_model(self, head: bytes) -> bool:
        try:
            headers = self._parser.parsebytes(head.lstrip())
            return headers.get_param("name", header="content-disposition") == "model"
        except (ValueError, TypeError):
            return False
