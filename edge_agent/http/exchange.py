"""One request and its answer, as the rest of the agent sees a client."""

import asyncio
from collections.abc import Callable, Iterator
from email.utils import formatdate
from http import HTTPStatus
from typing import Final, Protocol

from edge_agent.http.messages import CHUNKED, AnswerHead, RequestHead, chunk
from edge_agent.http.replies import Reply
from slotwise.clients.keys import UNNAMED

IN_MEMORY: Final = 64 * 1024
_NO_BUFFERING = b"X-Accel-Buffering: no\r\n"  # for an nginx in front


class Inflow:
    """The bytes of a body that have come and are not yet taken. Past IN_MEMORY, reading pauses."""

    def __init__(self, on_taken: Callable[[], None]) -> None:
        self._on_taken = on_taken
        self._pieces: list[bytes] = []
        self.size, self.complete = 0, False

    def add(self, piece: bytes) -> None:
        self._pieces.append(piece)
        self.size += len(piece)

    def peek(self) -> bytes:
        return b"".join(self._pieces)

    def clear(self) -> None:
        full, self._pieces, self.size = self.size > IN_MEMORY, [], 0
        if full:
            self._on_taken()


class Held(Protocol):
    """What was taken from the inflow while the request waited."""

    whole: bool
    size: int

    def pieces(self) -> Iterator[bytes]: ...
    def close(self) -> None: ...


class Downstream(Protocol):
    """The client's connection."""

    address: bytes
    secure: bool
    blocked: bool
    transport: asyncio.Transport

    def send(self, data: bytes) -> None: ...
    def answered(self, exchange: "Exchange") -> None: ...
    def reset_at_close(self, reset: bool) -> None: ...
    def close(self, *, reset: bool = False) -> None: ...


class Handler:
    """Is told what an exchange's client does. An exchange has one handler at a time."""

    def on_body(self) -> None:
        """More has come, or its end."""

    def on_flow(self) -> None:
        """`client.blocked` has changed."""

    def on_gone(self) -> None:
        """The exchange is over, and its methods do nothing."""

    def is_work(self) -> bool:
        """Whether to end the exchange now would lose work, and not only a subscription."""
        return False


NOBODY: Final = Handler()


class Exchange:
    """Answer with `reply`; or `begin`, `write` and `flush`, and at last `end` or `break_off`."""

    reword: Callable[[Reply], Reply] | None = None
    """Puts our own errors as the client's API has them, if that is not OpenAI's."""

    def __init__(self, client: Downstream, head: RequestHead, body: Inflow | None) -> None:
        self.client, self.head, self.body = client, head, body
        self.id, self.key = "", UNNAMED
        self.lacks_key = False
        """The edge has API keys, and this request has none of them."""
        self.handler = NOBODY
        self.held: Held | None = None
        """It is closed when the exchange is over."""
        self.keep_alive = head.keep_alive
        self.awaits_continue = (
            body is not None
            and head.modern
            and head.fields.get(b"expect", b"").strip().lower() == b"100-continue"
        )
        self.status = 0
        """Set once the answer has begun, after which no other can be given."""
        self.cors, self.overrules_cors = b"", False
        """Headers for our own answers, and whether they also replace a server's."""
        self.own_lines = b""
        """Headers for any answer."""
        self.over = self.ends_at_close = self._chunked = False
        self._out: list[bytes] = []

    def hand_to(self, handler: Handler) -> None:
        if not self.over:
            self.handler = handler
            handler.on_body()

    def ask_for_body(self) -> None:
        if self.awaits_continue:
            self.awaits_continue = False
            self._out.append(b"HTTP/1.1 100 Continue\r\n\r\n")
            self.flush()

    def inform(self, head: AnswerHead) -> None:
        """An interim answer. A 100 is ours to give, and HTTP/1.0 knows of none."""
        if self.head.modern and head.status != 100:
            self._out += (b"HTTP/1.1 %d %b\r\n" % (head.status, head.reason), head.lines, b"\r\n")

    def begin(self, head: AnswerHead, added: bytes) -> None:
        self.status, out, added = head.status, self._out, added + self.own_lines
        out += (b"HTTP/1.1 %d %b\r\n" % (head.status, head.reason), head.lines, added)
        if not head.framed:
            self._chunked = self.head.modern and head.status != 101
            if self._chunked:
                out.append(CHUNKED)
            else:
                self.ends_at_close, self.keep_alive = True, False
                self.client.reset_at_close(True)  # so even if the agent is killed, it shows
            if head.status == 101:
                out.append(b"Connection: Upgrade\r\nUpgrade: %b\r\n\r\n" % head.fields[b"upgrade"])
                return
            if b"x-accel-buffering" not in head.fields:
                out.append(_NO_BUFFERING)
        if self.body is not None and not self.body.complete:
            self.keep_alive = False
        if not self.keep_alive:
            out.append(b"Connection: close\r\n\r\n")
        else:
            out.append(b"\r\n" if self.head.modern else b"Connection: keep-alive\r\n\r\n")

    def write(self, piece: bytes) -> None:
        self._out.append(chunk(piece) if self._chunked else piece)

    def end_body(self, trailers: bytes = b"") -> None:
        if self._chunked:
            self._chunked = False
            self._out.append(b"0\r\n%b\r\n" % trailers)

    def flush(self) -> None:
        if self._out:
            data, self._out = b"".join(self._out), []
            if not self.over:
                self.client.send(data)

    def reply(self, reply: Reply) -> None:
        """If another answer has begun, that is broken off instead."""
        if self.status:
            self.break_off()
        else:
            self.begin_reply(reply)
            self.end()

    def begin_reply(self, reply: Reply) -> None:
        if self.reword is not None and reply.status >= 400:
            reply = self.reword(reply)
        lines = reply.lines + self.cors + b"Date: %b\r\n" % formatdate(usegmt=True).encode()
        if reply.status != 204:
            lines += b"Content-Length: %d\r\n" % len(reply.body)
        self.begin(
            AnswerHead(reply.status, HTTPStatus(reply.status).phrase.encode(), {}, lines), b""
        )
        if self.head.method != b"HEAD":
            self.write(reply.body)

    def end(self) -> None:
        if not self.over:
            if self._chunked:
                self.end_body()
            self.flush()
            self._let_go()
            self.client.answered(self)

    def break_off(self) -> None:
        """Ends it so that the client cannot take half an answer for a whole one."""
        if not self.over:
            self.flush()
            self._let_go()
            self.client.close(reset=self.ends_at_close)

    def lose(self) -> None:
        """The client has gone, or is given up."""
        if not self.over:
            handler = self.handler
            self._let_go()
            handler.on_gone()

    def _let_go(self) -> None:
        self.over, self.handler = True, NOBODY
        if self.held is not None:
            self.held.close()
