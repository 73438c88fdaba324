"""Finds a body's `model`, and where it stands, while the body passes in pieces.

A JSON or form library would hold the whole of a 200 MB body, and say nothing of positions. These
only skim: whether the rest of the body makes sense is for the service to say.
"""

import json
import re
from email.parser import BytesHeaderParser

_LONGEST_VALUE = 4096
_MOST_MODELS = 16
_LONGEST_PART_HEAD = 8192
_MOST_PARTS = 1000
_LONGEST_KEY = 32  # "model", with each letter as an escape
_DEPTH = 8  # of the brackets that one match can pass

# Each repeated group is atomic, or else Python before 3.11.5 keeps part of a round that failed.
_INSIDE = rb'[^"\\]*+(?>\\.[^"\\]*+)*+'
_STRING = rb'"%b"' % _INSIDE
_KEY = rb'"(?:m|\\u006[dD])(?:o|\\u006[fF])(?:d|\\u0064)(?:e|\\u0065)(?:l|\\u006[cC])"'


def _run_of(string: bytes, depth: int) -> bytes:
    """Passes scalars, such strings, and whatever is in brackets, as far as each is whole."""
    nested = rb"|[{\[]%b[}\]]" % _run_of(_STRING, depth - 1) if depth else b""
    return rb'(?>[^"{}\[\]]++|%b%b)*+' % (string, nested)


REST_OF_STRING = re.compile(_INSIDE, re.DOTALL)
_OUTSIDE = re.compile(rb'[^"{}\[\],:]*+')
_OTHERS = _run_of(b"(?!%b)%b" % (_KEY, _STRING), _DEPTH)
_TO_THE_KEY = re.compile(rb"%b(%b)?" % (_OTHERS, _KEY), re.DOTALL)
# Most bodies come in one piece, and name their model once, in plain ASCII.
_USUAL = re.compile(rb'\{%b"model": ?("[ !#-\[\]-~]{0,256}+")%b\}' % (_OTHERS, _OTHERS), re.DOTALL)
NESTED = re.compile(_run_of(_STRING, _DEPTH), re.DOTALL)
_COLON, SPACE = re.compile(rb"\s*+(:\s*+)?"), re.compile(rb"\s*+")


def finder_for(content_type: str) -> "JsonFinder | FormFinder":
    if content_type.lower().startswith("multipart/"):
        return FormFinder(content_type)
    return JsonFinder()  # whatever its type: curl -d calls JSON a form


class JsonFinder:
    def __init__(self) -> None:
        self.spans: list[tuple[int, int]] = []
        """Of the value, each time that the field is given. The last one counts."""
        self._model: str | None = None
        self._passed = 0  # bytes before `_unread`
        self._unread = b""
        self._depth = 0
        self._closed = self._broken = self._skipping = False
        self._after_key = self._after_colon = False

    def encode(self, name: str) -> bytes:
        """What stands in a span for another name."""
        return json.dumps(name).encode()

    def model(self) -> str | None:
        """Ask once the body has ended."""
        return self._model if self._closed and not self._broken else None

    def feed(self, piece: bytes) -> None:
        data, at = self._unread + piece, 0
        if not self._passed and (usual := _USUAL.match(data)):
            self._model, self._closed, at = usual[1][1:-1].decode(), True, usual.end()
            self.spans.append(usual.span(1))
        while at < len(data) and not self._broken:
            if (after := self._step(data, at)) == at:
                break
            at = after
        self._passed += at
        self._unread = b"" if self._broken else data[at:]

    def _step(self, data: bytes, at: int) -> int:
        """Passes what it can, and returns where that ends. Returns `at` if more must come first."""
        if self._skipping:
            at = matched(REST_OF_STRING, data, at).end()
            self._skipping = data[at : at + 1] != b'"'
            return at + (not self._skipping)
        if self._after_key:
            found = matched(SPACE if self._after_colon else _COLON, data, at)
            if found.lastindex:
                self._model, self._after_colon = None, True
            if (at := found.end()) == len(data):
                return at
            if self._after_colon and data[at] == ord('"'):
                return self._value(data, at)
            self._after_key = self._after_colon = False
        found = matched((_OUTSIDE, _TO_THE_KEY, NESTED)[min(self._depth, 2)], data, at)
        at, self._after_key = found.end(), bool(found.lastindex)
        return at if self._after_key or at == len(data) else self._mark(data, at)

    def _mark(self, data: bytes, at: int) -> int:
        mark = data[at : at + 1]
        if self._depth == 0 and (mark != b"{" or self._closed):
            self._broken = True
        elif mark != b'"':
            self._depth += 1 if mark in b"{[" else -1
            self._closed = self._depth == 0
        elif self._depth == 1 and len(data) - at < _LONGEST_KEY:
            return at
        else:
            self._skipping = True
        return at + 1

    def _value(self, data: bytes, at: int) -> int:
        end = matched(REST_OF_STRING, data, at + 1).end()
        if end - at <= _LONGEST_VALUE and data[end : end + 1] != b'"':
            return at
        self._after_key = self._after_colon = False
        if end - at > _LONGEST_VALUE:
            self._skipping = True
            return at + 1
        token = data[at : end + 1]
        self.spans.append((self._passed + at, self._passed + end + 1))
        try:
            self._model = json.loads(token) if b"\\" in token else token[1:-1].decode()
            self._broken = len(self.spans) > _MOST_MODELS
        except ValueError:
            self._broken = True
        return end + 1


def matched(pattern: re.Pattern[bytes], data: bytes, at: int) -> re.Match[bytes]:
    found = pattern.match(data, at)
    assert found is not None, "each pattern can match nothing"
    return found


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
        if data.find(b"model", head, split) < 0 or not self._names_model(data[head:split]):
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
