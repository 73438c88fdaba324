"""A request that is made on a client's behalf, and takes the way that the client's own would."""

import asyncio
import re
from collections.abc import AsyncIterator, Iterable
from types import TracebackType
from typing import Self

from edge_agent.front.bodies import WholeBody
from edge_agent.front.spools import Spools
from edge_agent.http.exchange import NOBODY, Exchange, Handler, Inflow
from edge_agent.http.messages import AnswerHead, RequestHead, without
from edge_agent.http.replies import HttpError, Reply
from edge_agent.ollama.answers import message_of
from slotwise.errors import SlotwiseError

_OF_THE_BODY = (b"content-type", b"content-length", b"content-encoding")
_NOT_ASKED = (*_OF_THE_BODY, b"accept", b"accept-encoding", b"expect")
_NOT_ANSWERED = (*_OF_THE_BODY, b"date", b"etag", b"trailer", b"x-accel-buffering")
_WAIT = re.compile(rb"Server-Timing: queue;dur=([\d.]+)")


class Client(Handler):
    """Handles the client's own exchange, while a task answers it by calls."""

    def __init__(self, task: asyncio.Task[None]) -> None:
        self._task = task
        self.call: Call | None = None

    def on_flow(self) -> None:
        if self.call is not None:
            self.call.handler.on_flow()

    def on_gone(self) -> None:
        self._task.cancel()

    def is_work(self) -> bool:
        return self.call is None or self.call.handler is NOBODY or self.call.handler.is_work()


class Call(Exchange):
    """It has the client's key, id and headers. Its answer is kept here, for the caller to read.

    Use it in a `with`, at whose end it is given up if it has not ended.
    """

    def __init__(self, outer: Exchange, target: bytes) -> None:
        asked = outer.head
        fields = {name: value for name, value in asked.fields.items() if name not in _NOT_ASKED}
        head = RequestHead(b"GET", target, True, fields, without(asked.lines, _NOT_ASKED))
        super().__init__(outer.client, head, None)
        self.id, self.key = outer.id, outer.key
        self.refusal: HttpError | None = None
        """Set if the answer is the agent's own, and not the service's."""
        self._answer: AnswerHead | None = None
        self._pieces: list[bytes] = []
        self._problem, self._news = "", asyncio.Event()
        if isinstance(outer.handler, Client):
            outer.handler.call = self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: TracebackType | None) -> None:
        self.lose()

    async def post(self, pieces: Iterable[bytes], spools: Spools) -> None:
        """Makes it a POST of this JSON. Raises HttpError."""
        self.head.method, self.head.lines = (
            b"POST",
            self.head.lines + b"Content-Type: application/json\r\n",
        )
        self.body = Inflow(lambda: None)
        self.body.complete = True
        self.held = body = WholeBody(self.head, spools)
        for number, _ in enumerate(body.rewrite(iter(pieces))):
            if number:
                await asyncio.sleep(0)

    # What its caller reads. Each raises SlotwiseError if the answer breaks off.

    async def answer(self) -> AnswerHead:
        """Its `lines` have the headers that are for the client too."""
        while self._answer is None:
            await self._more()
        return self._answer

    async def pieces(self) -> AsyncIterator[bytes]:
        while self._pieces or not self.over or self._problem:
            if pieces := self._pieces:
                self._pieces = []
                yield b"".join(pieces)
            else:
                await self._more()

    async def read(self, most: int) -> list[bytes]:
        pieces = []
        async for piece in self.pieces():
            pieces.append(piece)
            if (most := most - len(piece)) < 0:
                raise SlotwiseError("the service's answer is too large to translate")
        return pieces

    @property
    def waited(self) -> float:
        """As its answer says, since a peer may have served it."""
        found = _WAIT.findall(self._answer.lines) if self._answer else []
        return float(found[-1]) / 1000 if found else 0.0

    async def _more(self) -> None:
        if self.over:
            raise SlotwiseError(self._problem or "the service gave no answer")
        await self._news.wait()
        self._news.clear()

    # What a relay or a refusal writes.

    def inform(self, head: AnswerHead) -> None:
        """An interim answer is of no use to the client."""

    def begin(self, head: AnswerHead, added: bytes) -> None:
        cors = [name for name in head.fields if name.startswith(b"access-control-")]
        lines = without(head.lines, [*_NOT_ANSWERED, *cors]) + added
        self.status, self._answer = (
            head.status,
            AnswerHead(head.status, head.reason, head.fields, lines),
        )

    def write(self, piece: bytes) -> None:
        self._pieces.append(piece)

    def flush(self) -> None:
        self._news.set()

    def reply(self, reply: Reply) -> None:
        if self.status:
            self._problem = message_of(reply.body)
        else:
            self.refusal = HttpError(reply.status, "refused", message_of(reply.body))
        super().reply(reply)

    def end(self) -> None:
        if not self.over:
            self._let_go()
            self.flush()

    def break_off(self) -> None:
        if not self.over:
            self._problem = self._problem or "the service's answer broke off"
            self.end()
