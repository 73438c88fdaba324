"""One request and its answer, as the rest of the agent sees a client."""

from collections.abc import Callable
from email.utils import formatdate
from http import HTTPStatus
from typing import TYPE_CHECKING

from edge_agent.front.bodies import Inflow
from edge_agent.http.messages import CHUNKED, AnswerHead, RequestHead, chunk
from edge_agent.http.replies import Reply, ignore

if TYPE_CHECKING:
    from edge_agent.http.client import Client

_NO_BUFFERING = b"X-Accel-Buffering: no\r\n"  # for an nginx in front


class Exchange:
    """Answer with `reply`; or else `begin`, `write` and `flush`, and at last `end` or `break_off`.

    If the client goes first, `on_gone` is called, and the rest do nothing.
    """

    __slots__ = (
        "_chunked",
        "_out",
        "awaits_continue",
        "body",
        "client",
        "cors",
        "ends_at_close",
        "head",
        "keep_alive",
        "on_flow",
        "on_gone",
        "over",
        "status",
    )

    def __init__(self, client: "Client", head: RequestHead, body: Inflow | None) -> None:
        self.client, self.head, self.body = client, head, body
        self.keep_alive = head.keep_alive
        self.awaits_continue = (
            body is not None
            and head.modern
            and head.fields.get(b"expect", b"").strip().lower() == b"100-continue"
        )
        self.status = 0
        """Set once the answer has begun, after which no other can be given."""
        self.cors: bytes | None = None
        """Headers for any answer, which replace a service's own of that kind."""
        self.over = self.ends_at_close = self._chunked = False
        self.on_gone: Callable[[], None] = ignore
        self.on_flow: Callable[[], None] = ignore
        """Called when `client.blocked` changes."""
        self._out: list[bytes] = []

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
        self.status, out = head.status, self._out
        out += (b"HTTP/1.1 %d %b\r\n" % (head.status, head.reason), head.lines, added)
        if self.cors is not None:
            out.append(self.cors)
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
        self.begin_reply(reply)
        self.end()

    def begin_reply(self, reply: Reply) -> None:
        lines = reply.lines + b"Date: %b\r\n" % formatdate(usegmt=True).encode()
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
            on_gone = self.on_gone
            self._let_go()
            on_gone()

    def _let_go(self) -> None:
        self.over, self.on_gone, self.on_flow = True, ignore, ignore
        if self.body is not None:
            self.body.on_more = ignore
