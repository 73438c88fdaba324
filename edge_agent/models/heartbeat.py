"""A streamed request that waits gets its 200 early, and then beats, so that nobody gives up on it.

After that no status can tell of a failure. So it is told in an event that both the OpenAI and the
Anthropic SDKs raise.
"""

import asyncio
import json
from enum import Enum, auto
from typing import Any

from edge_agent.http.exchange import IN_MEMORY, Exchange
from edge_agent.http.messages import AnswerHead, RequestHead, without
from edge_agent.http.replies import Reply
from edge_agent.models.interposed import Interposed

_EVENTS = b"Content-Type: text/event-stream\r\nCache-Control: no-cache\r\n"
_BEAT = b": waiting\n\n"
_PING = b'event: ping\ndata: {"type": "ping"}\n\n'
_CHUNK = (
    b'data: {"id": "", "object": "%b", "created": 0, "model": "", '
    b'"choices": [{"index": 0, %b, "finish_reason": null}]}\n\n'
)
_EMPTY_EVENTS = {  # by the end of the path
    (b"/chat/completions",): _CHUNK % (b"chat.completion.chunk", b'"delta": {}'),
    (b"/v1/completions",): _CHUNK % (b"text_completion", b'"text": ""'),
    (b"/responses", b"/messages"): _PING,
}
_ENDS = (b"\n\n", b"\r\n\r\n")
_LONGEST_EVENT = 16 * IN_MEMORY


class State(Enum):
    WAITING = auto()
    PASSING = auto()
    """The answer came in time, and is no stream of events."""
    STREAMING = auto()
    """Only whole events go on, so that an error can follow at any moment."""
    FAILING = auto()
    """The answer came after our 200, and is no stream of events."""
    ENDED = auto()


WAITING, PASSING, STREAMING, FAILING, ENDED = State


class Heartbeat(Interposed):
    def __init__(self, outer: Exchange, seconds: float) -> None:
        super().__init__(outer)
        self.head.lines = without(self.head.lines, [b"accept-encoding"])
        self._seconds, self._state, self._unsent = seconds, WAITING, b""
        self._sign_of_life = _BEAT + _empty_event(self.head)
        self._timer = asyncio.get_running_loop().call_later(seconds, self._beat)

    def _beat(self) -> None:
        outer = self._outer
        if not outer.status:
            head = AnswerHead(
                200, b"OK", {b"content-type": b"text/event-stream"}, _EVENTS + outer.cors
            )
            head.framed = False
            outer.begin(head, b"")
        if not self.client.blocked:
            outer.write(self._sign_of_life)
        outer.flush()
        self._timer = asyncio.get_running_loop().call_later(self._seconds, self._beat)

    def begin(self, head: AnswerHead, added: bytes) -> None:
        self.status, is_late = head.status, bool(self._outer.status)
        kind = head.fields.get(b"content-type", b"").lstrip().lower()
        is_stream = head.status == 200 and kind.startswith(b"text/event-stream")
        if is_stream and b"content-encoding" not in head.fields and (is_late or not head.framed):
            self._state = STREAMING
        else:
            self._state = FAILING if is_late else PASSING
            self._timer.cancel()
        if not is_late:
            self._outer.begin(head, added)

    def write(self, piece: bytes) -> None:
        self._timer.cancel()
        if self._state is PASSING:
            self._outer.write(piece)
        elif self._state is FAILING:
            self._unsent = (self._unsent + piece)[:IN_MEMORY]
        elif self._state is STREAMING:
            data = self._unsent + piece
            ends = (at + len(end) for end in _ENDS if (at := data.rfind(end)) >= 0)
            whole = max(ends, default=len(data) * (len(data) > _LONGEST_EVENT))
            if whole:
                self._outer.write(data[:whole])
            self._unsent = data[whole:]

    def end_body(self, trailers: bytes = b"") -> None:
        if self._state is FAILING:
            self._outer.write(_error_event(self.status, self._unsent))
        elif self._unsent:
            self._outer.write(self._unsent)
        self._timer.cancel()
        self._state, self._unsent = ENDED, b""
        self._outer.end_body(trailers)

    def reply(self, reply: Reply) -> None:
        if self._state in (PASSING, ENDED) or not self._outer.status:
            super().reply(reply)
        else:
            self._state, self.status, self._unsent = FAILING, reply.status, reply.body
            self.end()

    def _let_go(self) -> None:
        self._timer.cancel()
        super()._let_go()


def _empty_event(head: RequestHead) -> bytes:
    """An event that says nothing, for a client such as Codex, whose timeout ignores comments.

    OpenAI's and Anthropic's SDKs count any bytes, and OpenAI's raises at an event before the first.
    """
    if b"x-stainless-lang" in head.fields:
        return b""
    path = head.target.partition(b"?")[0]
    return next((event for ends, event in _EMPTY_EVENTS.items() if path.endswith(ends)), b"")


def _error_event(status: int, body: bytes) -> bytes:
    """With the answer's own error, as far as it has one."""
    text = body.decode(errors="replace").strip()
    try:
        said: Any = json.loads(text)
    except (ValueError, RecursionError):
        said = None
    error = said.get("error", said) if isinstance(said, dict) and status >= 400 else None
    if not (isinstance(error, dict) and isinstance(error.get("message"), str)):
        what = f"the service answered {status}, and not with a stream of events"
        error = {"message": f"{what}: {text[:500]}" if text else what, "type": "server_error"}
    event = {"type": "error", "error": error | {"status": status}}
    return b"event: error\ndata: %b\n\n" % json.dumps(event).encode()
