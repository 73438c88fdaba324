"""One connection to a service, an origin or a peer."""

from collections.abc import Callable
from typing import Protocol

from edge_agent.http.readers import AnswerEvent, AnswerReader
from edge_agent.transport.socket_end import SocketEnd


class Listener(Protocol):
    def on_answer(self, events: list[AnswerEvent]) -> None: ...

    def on_closed(self, error: Exception | None, *, heard: bool) -> None: ...

    def on_writable(self) -> None:
        return None


class Connection(SocketEnd[AnswerEvent]):
    def __init__(
        self, on_heard: Callable[["Connection"], None], on_lost: Callable[["Connection"], None]
    ) -> None:
        super().__init__()
        self._on_heard, self._on_lost = on_heard, on_lost
        self.reader = AnswerReader()
        self.listener: Listener | None = None
        self.heard = False
        """Whether anything has come since the last request."""
        self._is_lost = False

    def ask(self, method: bytes, data: bytes, listener: Listener) -> None:
        if self._is_lost:
            listener.on_closed(None, heard=False)
            return
        self.listener, self.heard = listener, False
        self.reader.expect(method)
        self.send(data)

    def close_our_half(self) -> None:
        self.flush()
        if self.transport.can_write_eof() and not self.transport.is_closing():
            self.transport.write_eof()
        else:
            self.transport.close()

    def close(self, *, flush: bool = False) -> None:
        self.listener = None
        if flush:
            self.flush()
            self.transport.close()
        else:
            self.transport.abort()

    def parse(self, data: bytes) -> list[AnswerEvent]:
        if self.listener is None:  # nothing was asked, so it must not be used again
            self.close()
        return self.reader.feed(data)

    def act_on(self, data: bytes, events: list[AnswerEvent]) -> None:
        if self.listener is not None:
            if not self.heard:
                self.heard = True
                self._on_heard(self)
            self.listener.on_answer(events)

    def connection_lost(self, exc: Exception | None) -> None:
        self.blocked = True
        self.catch_up()
        listener, self.listener, self._is_lost = self.listener, None, True
        self.reader.close()
        self._on_lost(self)
        if listener is not None:
            listener.on_closed(exc, heard=self.heard)

    def pause_writing(self) -> None:
        self.blocked = True

    def resume_writing(self) -> None:
        self.blocked = False
        if self.listener is not None:
            self.listener.on_writable()
