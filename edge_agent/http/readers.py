"""Bytes in, events out: heads, pieces of bodies, and their ends. There is no I/O here.

httptools does the parsing. We add a bound on what it may buffer, and refuse what it lets through
but two servers could read in two ways. Nothing is forwarded as it came: heads and chunks are
written afresh from these events, so a service sees only the framing that we understood.
"""

import re
from itertools import islice
from typing import Final

import httptools

from edge_agent.http.messages import (
    CHUNKED,
    HOP_BY_HOP,
    AnswerHead,
    End,
    Fields,
    Malformed,
    RequestHead,
    sort_out,
)

LONGEST_HEAD: Final = 128 * 1024
"""Trailers and a chunk's size line are held to it too."""

_END = End()
_RAW_TARGET = re.compile(rb"(?:^| /| [a-zA-Z]++://)[!-~]*+([\x80-\xff][!-~\x80-\xff]*+)")
_IN_A_PATH = re.compile(rb"/|[a-zA-Z]+://[^/]*/")
_MOST_RAW = 1024  # in one read, since a body can be full of what looks like one
_TOO_LARGE = Malformed(f"the head is over {LONGEST_HEAD >> 10} KiB", too_large=True)
_NOT_TUNNELLED = (b"h2c", b"tls/", b"http/")  # further requests would get past the routing
_WRITTEN_AFRESH = HOP_BY_HOP | {
    b"content-length",
    b"host",
    b"trailer",
    b"x-forwarded-for",
    b"x-forwarded-prefix",
}

RequestEvent = RequestHead | bytes | End | Malformed
AnswerEvent = AnswerHead | bytes | End | Malformed


class _RefusedError(Exception):
    """Stops the parser from within a callback."""


def _take_headers(
    words: list[bytes], besides: int, dropped: frozenset[bytes]
) -> tuple[Fields, bytes]:
    if (size := besides + len(b"".join(words)) + 2 * len(words)) > LONGEST_HEAD:
        raise _RefusedError(_TOO_LARGE)
    taken = sort_out(tuple(words), size, dropped) if words else ({}, b"")
    words.clear()
    return taken


def _malformed(error: httptools.HttpParserError) -> Malformed:
    if not isinstance(error, httptools.HttpParserCallbackError):
        return Malformed(str(error).partition(" b'")[0])  # less the bytes, which may be secret
    if isinstance(error.__context__, _RefusedError):
        refusal: Malformed = error.__context__.args[0]
        return refusal
    raise error


class RequestReader:
    """One connection's requests. A request with no body has no End."""

    def __init__(self) -> None:
        self.in_head = self._in_target = False
        self._words: list[bytes] = []
        self._parser: httptools.HttpRequestParser | None = httptools.HttpRequestParser(self)
        self._events: list[RequestEvent] = []
        self._target = self._piece = b""
        self._head: RequestHead | None = None  # while its body is being read
        self._buffered = 0
        self._failed = False

    def feed(self, data: bytes) -> list[RequestEvent]:
        events = self._events = []
        at = 0
        # httptools refuses a target with raw UTF-8, as curl sends. So that part goes around it.
        for raw in () if data.isascii() else islice(_RAW_TARGET.finditer(data), _MOST_RAW):
            self._parse(data[at : raw.start(1)])
            in_path = self._in_target and _IN_A_PATH.match(self._target) is not None
            self._target += raw[1] * in_path
            at = raw.end() if in_path else raw.start(1)
        self._parse(data[at:])
        self._buffered = 0 if events else self._buffered + len(data)
        if self._buffered > LONGEST_HEAD and not self._failed:
            self._failed = True
            events.append(_TOO_LARGE)
        return events

    def _parse(self, data: bytes) -> None:
        rest, self._piece = data, b""
        while rest and not self._failed:
            if self._parser is None:
                self._events.append(rest)
                break
            try:
                self._parser.feed_data(rest)
                break
            except httptools.HttpParserUpgrade as stop:
                rest = self._after_upgrade_header(rest[stop.args[0] :])
            except httptools.HttpParserError as error:
                self._failed = True
                self._events.append(_malformed(error))
        if data:
            self._in_target = self.in_head and not self._words and _ends_within(data, self._piece)

    def close(self) -> None:
        """The parser refers back to us, and so would wait for a full collection."""
        self._parser, self._failed = None, True

    def _after_upgrade_header(self, rest: bytes) -> bytes:
        """httptools stops at any such head, even if the request is an ordinary one with a body."""
        head = self._head
        if head is not None and head.upgrade:
            self._parser = None
            return rest
        self._parser = httptools.HttpRequestParser(self)
        if head is None:
            return rest
        framing = CHUNKED if head.length is None else b"Content-Length: %d\r\n" % head.length
        return b"POST / HTTP/1.1\r\n%b\r\n%b" % (framing, rest)

    def on_url(self, piece: bytes) -> None:
        self.in_head, self._piece = True, piece
        self._target += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        self._words += name, value

    def on_headers_complete(self) -> None:
        parser, target = self._parser, self._target
        assert parser is not None
        fields, lines = _take_headers(self._words, len(target), _WRITTEN_AFRESH)
        self.in_head, self._target = False, b""
        if self._head is not None:
            return  # the head that `_after_upgrade_header` made up
        version = parser.get_http_version()
        head = RequestHead(parser.get_method(), target, version == "1.1", fields, lines)
        head.keep_alive = parser.should_keep_alive()
        if why := _settle_framing(head, version):
            raise _RefusedError(Malformed(why))
        if head.length != 0:
            self._head = head
        elif b"upgrade" in fields and parser.should_upgrade() and head.modern:
            protocol = fields.get(b"upgrade", b"").strip()
            if protocol and not any(name in protocol.lower() for name in _NOT_TUNNELLED):
                head.upgrade, head.keep_alive, self._head = protocol, False, head
        self._events.append(head)

    def on_body(self, piece: bytes) -> None:
        if piece:
            self._events.append(piece)

    def on_message_complete(self) -> None:
        if self._head is not None and self._parser and not self._parser.should_upgrade():
            self._head = None
            self._words.clear()  # a service might take trailers for headers that we had checked
            self._events.append(_END)


def _ends_within(data: bytes, target: bytes) -> bool:
    """Whether it ends in that piece of a target, and not in a first header that looks alike."""
    last_lines = b"\n".join(data.rsplit(b"\n", 2)[-2:])
    return bool(target) and data.endswith(target) and target + b" " not in last_lines


def _settle_framing(head: RequestHead, version: str) -> str | None:
    """Sets the head's length, or says why it is refused."""
    fields = head.fields
    if not head.modern and version != "1.0":
        return f"HTTP/{version} is not spoken here"
    if head.method == b"CONNECT":
        return "CONNECT is not supported"
    host = fields.get(b"host")
    if head.modern if host is None else b"," in host:
        return "there must be one Host header"
    if b"transfer-encoding" in fields:
        if not head.modern or b"content-length" in fields or not _is_chunked(fields):
            return "Transfer-Encoding must be chunked alone, in HTTP/1.1, with no Content-Length"
        head.length = None
    elif (length := fields.get(b"content-length")) is not None:
        if not (digits := length.strip()).isdigit() or len(digits) > 30:
            return "Content-Length must be one number"
        head.length = int(digits)
    return None


def _is_chunked(fields: Fields) -> bool:
    return fields[b"transfer-encoding"].strip().lower() == b"chunked"


class AnswerReader:
    """One connection's answers. After a 101, all that comes is that answer's body."""

    def __init__(self) -> None:
        self._words: list[bytes] = []
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._parser.set_dangerous_leniencies(lenient_optional_cr_before_lf=True)  # as CGI writes
        self._events: list[AnswerEvent] = []
        self._reason = b""
        self._buffered = 0
        self._expecting = self._in_body = self._head_only = False
        self.ends_at_close = False
        self.reusable = False

    def expect(self, method: bytes) -> None:
        self._expecting, self._head_only, self.reusable = True, method == b"HEAD", False

    def feed(self, data: bytes) -> list[AnswerEvent]:
        if self._parser is None:
            return [data] if self._expecting else []
        events = self._events = []
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as stop:
            self._parser, self.reusable = None, False
            if self._expecting and (rest := data[stop.args[0] :]):
                events.append(rest)
        except httptools.HttpParserError as error:
            self._fail(_malformed(error))
        self._buffered = 0 if events else self._buffered + len(data)
        if self._buffered > LONGEST_HEAD:
            self._fail(_TOO_LARGE)
        return events

    def close(self) -> None:
        self._parser, self._expecting, self.reusable = None, False, False

    def _fail(self, malformed: Malformed) -> None:
        if self._expecting:  # what follows a whole answer only spoils the connection
            self._events.append(malformed)
        self.close()

    def on_message_begin(self) -> None:
        if not self._expecting:
            raise _RefusedError(Malformed("an answer came that was not asked for"))

    def on_status(self, piece: bytes) -> None:
        self._reason += piece

    def on_header(self, name: bytes, value: bytes) -> None:
        self._words += name, value

    def on_headers_complete(self) -> None:
        assert self._parser is not None
        status = self._parser.get_status_code()
        fields, lines = _take_headers(self._words, len(self._reason), HOP_BY_HOP)
        head, self._reason = AnswerHead(status, self._reason, fields, lines), b""
        if status == 101:
            if not self._parser.should_upgrade():
                raise _RefusedError(Malformed("a 101 needs Upgrade and Connection: upgrade"))
            head.framed, self.ends_at_close = False, True
        elif status < 200:
            if status < 100 or b"content-length" in fields or b"transfer-encoding" in fields:
                raise _RefusedError(Malformed(f"an interim {status} cannot be passed on"))
        elif self._head_only or status == 204 or status == 304:
            # The parser cannot be told that there is no body, so the connection goes no further.
            if self._head_only or b"transfer-encoding" in fields or b"content-length" in fields:
                self._events += (head, _END)
                self._expecting = False
                raise _RefusedError(Malformed("it has ended"))
            self._in_body = True
        elif b"transfer-encoding" in fields:
            if b"content-length" in fields or not _is_chunked(fields):
                raise _RefusedError(Malformed("its Transfer-Encoding is not chunked alone"))
            self._in_body, head.framed = True, False
        else:
            self._in_body = True
            if b"content-length" not in fields:
                head.framed, self.ends_at_close = False, True
        self._events.append(head)

    def on_body(self, piece: bytes) -> None:
        if piece and self._in_body:
            self._events.append(piece)

    def on_message_complete(self) -> None:
        if self._in_body and self._parser is not None:
            self._expecting = self._in_body = False
            self.reusable = self._parser.should_keep_alive()
            trailers = self._words and _take_headers(self._words, 0, HOP_BY_HOP)[1]
            self._events.append(End(trailers) if trailers else _END)
