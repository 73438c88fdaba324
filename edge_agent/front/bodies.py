"""A request's body: held while the request is queued, or read whole for its `model`."""

import asyncio
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from functools import partial
from time import monotonic

from edge_agent.front import encodings
from edge_agent.front.model_field import JsonFinder, finder_for
from edge_agent.front.spools import Spool, Spools
from edge_agent.http.exchange import IN_MEMORY, NOBODY, Exchange, Handler
from edge_agent.http.messages import RequestHead, without
from edge_agent.http.replies import HttpError, error_reply

_STEP = 8192
_SHARE_SECONDS = 0.002
Work = Generator[None, None, None]
"""It goes in short steps, and may raise HttpError."""


class Holding(Handler):
    """Spools a queued request's body, since a client's hang-up is seen only after its bytes."""

    def __init__(
        self, exchange: Exchange, spools: Spools, service: str, on_gone: Callable[[], None]
    ) -> None:
        self._exchange, self._spools, self._service = exchange, spools, service
        self._on_gone = on_gone

    def on_body(self) -> None:
        exchange = self._exchange
        if exchange.body and exchange.body.size > IN_MEMORY and not exchange.head.upgrade:
            if not isinstance(exchange.held, Spool):
                exchange.held = Spool(self._spools, self._service)
            with suppress(HttpError):  # with no room, the client has to wait
                exchange.held.fill_from(exchange.body)

    def on_gone(self) -> None:
        self._on_gone()


def keep_if_whole(exchange: Exchange, spools: Spools, service: str) -> None:
    """A small body that has all come then goes with its head, and can be sent again."""
    body = exchange.body
    if body and body.complete and body.size <= IN_MEMORY and exchange.held is None:
        with suppress(HttpError):
            (spool := Spool(spools, service)).fill_from(body)
            spool.whole, exchange.held = True, spool


class WholeBody:
    """It is sent as it came, unless it is rewritten or its `model` is to be another."""

    whole = True

    def __init__(self, head: RequestHead, spools: Spools) -> None:
        self._head, self._spools, self.spool = head, spools, Spool(spools)
        self.encoding = head.text(b"content-encoding").strip().lower()
        self.finder = finder_for(head.text(b"content-type"))
        self.size = 0
        """As it will be sent, once it has been searched."""
        self.plain_size = 0
        self._lines, self._instead = head.lines, b""

    def search(self) -> Work:
        goes_on = False
        for piece in self.plain():
            self.plain_size += len(piece)
            if self.plain_size > self._spools.each:
                message = f"unpacked, a body may have {self._spools.each:,} bytes (max_body)"
                raise HttpError(413, "body_too_large", message)
            for at in range(0, len(piece) or 1, _STEP):
                if goes_on:  # so that a small body takes a single step
                    yield
                self.finder.feed(piece[at : at + _STEP])
                goes_on = True
        self.size = self.spool.size

    def rewrite(self, pieces: Iterator[bytes]) -> Work:
        """These small pieces of JSON take its place, unless they end in an error."""
        spool, finder = Spool(self._spools), JsonFinder()
        try:
            for piece in pieces:
                spool.add(piece)
                finder.feed(piece)
                yield
            self.spool, self.finder, spool = spool, finder, self.spool
        finally:
            spool.close()
        self.size = self.plain_size = self.spool.size
        if self.encoding:
            self._head.lines = self._lines = without(self._lines, [b"content-encoding"])
            self.encoding = ""

    def rename(self, name: str | None) -> None:
        """A compressed body that must change is sent unpacked."""
        spans, head = self.finder.spans, self._head
        self.size, self._instead, head.lines = self.spool.size, b"", self._lines
        if name is not None and spans and name != self.finder.model():
            self._instead = self.finder.encode(name)
            self.size = self.plain_size + sum(len(self._instead) - (b - a) for a, b in spans)
            if self.encoding in encodings.KNOWN:
                head.lines = without(head.lines, [b"content-encoding"])

    def pieces(self) -> Iterator[bytes]:
        return self._renamed() if self._instead else self.spool.pieces()

    def close(self) -> None:
        self.spool.close()

    def plain(self) -> Iterator[bytes]:
        if self.encoding in encodings.KNOWN:
            return encodings.unpacked(self.spool.pieces(), self.encoding)
        return self.spool.pieces()

    def _renamed(self) -> Iterator[bytes]:
        at = 0
        for piece in self.plain():
            size = len(piece)
            for begin, end in reversed(self.finder.spans):
                if begin < at + size and end >= at:
                    instead = self._instead * (begin >= at)
                    piece = piece[: max(begin - at, 0)] + instead + piece[end - at :]
            at += size
            yield piece


class Chores:
    """Runs work on bodies. Long jobs share 2 ms of each pass of the event loop."""

    def __init__(self) -> None:
        self._steps: deque[Callable[[], bool]] = deque()

    def do(self, work: Work, exchange: Exchange, then: Callable[[], None]) -> None:
        """`then` is called unless the exchange has ended, as an error in the work ends it."""
        exchange.handler = NOBODY
        if _step(work, exchange, then) and _step(work, exchange, then):  # as a small body needs
            if not self._steps:
                asyncio.get_running_loop().call_soon(self._go_on)
            self._steps.append(partial(_step, work, exchange, then))

    def _go_on(self) -> None:
        steps, until = self._steps, monotonic() + _SHARE_SECONDS
        try:
            while steps and monotonic() < until:
                if (step := steps.popleft())():
                    steps.append(step)
        finally:
            if steps:
                asyncio.get_running_loop().call_soon(self._go_on)


def _step(work: Work, exchange: Exchange, then: Callable[[], None]) -> bool:
    """Whether there is more to do."""
    if exchange.over:
        work.close()
        return False
    try:
        for _ in work:
            return True
    except HttpError as error:
        exchange.reply(error_reply(error))
        return False
    then()
    return False


class Reading(Handler):
    """Handles a request while its body is read and searched for a `model`. Then calls `then`."""

    def __init__(
        self, exchange: Exchange, spools: Spools, chores: Chores, then: Callable[[], None]
    ) -> None:
        """Raises HttpError."""
        spools.check_room(exchange.head.length or 0, exchange.head.length or 0)
        self._exchange, self._chores, self._then = exchange, chores, then
        self._body = exchange.held = WholeBody(exchange.head, spools)
        exchange.ask_for_body()
        exchange.hand_to(self)

    def on_body(self) -> None:
        exchange, inflow = self._exchange, self._exchange.body
        assert inflow is not None
        try:
            self._body.spool.fill_from(inflow)
        except HttpError as error:
            exchange.reply(error_reply(error))
            return
        if inflow.complete:
            self._chores.do(self._body.search(), exchange, self._then)
