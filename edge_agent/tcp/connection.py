"""TCP's side of a turn: one connection, for as long as it is open.

While it is held nothing is read from it, so what its client sends waits in the kernel's buffer.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import cast

from edge_agent.front.client_hash import hash_of
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.backlog import backlog_of, is_still_held
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import Ending
from edge_agent.transport.shortage import is_shortage
from edge_agent.transport.silence import Silence
from edge_agent.transport.sockets import BROKEN, ENDED, Watch, reset_at_close
from edge_agent.transport.splice import End, Splice
from edge_agent.turns.first_answers import kind_of
from edge_agent.turns.outcomes import Failure
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from edge_agent.turns.turn import Turn
from slotwise.daemon.tasks import log_failure

_LAST_BYTES_SECONDS = 0.25  # after its service has closed, so much silence ends a turn


def submit(runtime: Runtime, name: str, client: socket.socket) -> Ticket:
    """Raises OSError."""
    who = hash_of([client.getpeername()[0].encode()]) if runtime.config.access_log else ""
    return runtime.submit(runtime.scheduler.by_name[name].first, monotonic(), who)


class Connection:
    protocols = ("tcp", "wyoming")

    def __init__(
        self,
        runtime: Runtime,
        ticket: Ticket,
        client: socket.socket,
        splices: set[Splice],
        said: bytes = b"",
        refusal: Callable[[Failure], bytes] | None = None,
    ) -> None:
        """What was `said` has been read already. With no `refusal`, a failure is a reset."""
        self._client, self._said, self._refusal = client, said, refusal
        self.turn = Turn(runtime, ticket, self)
        self._watch: Watch | None = None
        self._awaits = ENDED
        self._dialing: asyncio.Task[None] | None = None
        self._splice: Splice | None = None
        self._splices = splices
        self._conversation: Conversation | None = None
        self._last_bytes: Silence | None = None
        """Set if the service is the first to close."""

    # While it is held.

    def wait(self) -> None:
        self._stop_watching()
        if self._splice is None:
            self._watch = Watch(self._client, self._awaits, self._on_hang_up)

    def _on_hang_up(self, events: int) -> None:
        """What a client has sent is delivered though it has closed, as to any slow server."""
        if events & BROKEN or not (self._has_said_something() or is_still_held(self._client)):
            self.turn.on_gone()
        else:
            self._awaits = BROKEN
            self.wait()

    def _has_said_something(self) -> bool:
        with suppress(OSError):
            return bool(self._said or self._client.recv(1, socket.MSG_PEEK))
        return False

    def _stop_watching(self) -> None:
        if self._watch is not None:
            self._watch.abort()
            self._watch = None

    # While it is served.

    def serve(self, driver: Driver) -> None:
        self._stop_watching()
        served = cast(ServedDriver, driver)
        if (server := served.endpoint.dialer.try_now()) is not None:
            self._join(server, driver)
        else:
            self._dialing = asyncio.create_task(self._dial(served))
            self._dialing.add_done_callback(log_failure)

    async def _dial(self, driver: ServedDriver) -> None:
        try:
            server = await driver.endpoint.dialer.dial()
        except OSError as error:
            ending = Ending.SHORTAGE if is_shortage(error) else Ending.UNREACHED
            self.turn.on_ending(ending, error.strerror or "it took no connection")
        else:
            self._join(server, driver)

    def _join(self, server: socket.socket, driver: Driver) -> None:
        self._splice = splice = Splice(self._client, server, self._splices)
        splice.on_half_close = partial(self._on_half_close, splice)
        splice.on_over = partial(self._on_over, splice)
        self._conversation = talk = self.turn.conversation(kind_of(b"a connection"))
        backlog = partial(backlog_of, splice.client.transport)
        talk.watch(backlog, driver.config.silence, self.turn.on_silence)
        splice.client.hear, splice.server.hear = talk.hear_client, talk.hear_service
        if self._said:
            splice.client.data_received(self._said)

    def _on_half_close(self, splice: Splice, end: End) -> None:
        """A client in a pool may never notice that its service has closed."""
        if end is splice.server:
            assert self._conversation is not None
            self._conversation.close()
            self._last_bytes = quiet = Silence(_LAST_BYTES_SECONDS, lambda _: self._on_over(splice))
            splice.client.hear = quiet.hear

    def _on_over(self, splice: Splice) -> None:
        self._let_be(splice)
        if self._last_bytes is not None:
            self.turn.on_ending(Ending.CLOSED, "it closed the connection")
        elif splice.server.error is not None and not splice.client.has_closed:
            self.turn.on_ending(Ending.BROKEN, "it reset the connection")
        elif splice.client.error is not None and not splice.server.pieces:
            self.turn.on_ending(Ending.LEFT, "")
        elif splice.server.pieces:
            self.turn.on_ending(Ending.WHOLE, "")
        else:  # it may have died of what it was sent
            self.turn.on_ending(Ending.CLOSED, "it closed the connection")

    def is_work(self) -> bool:
        return self._conversation is None or self._conversation.is_work()

    def describe(self) -> str:
        return "a request over TCP"

    # At the end.

    def _let_be(self, splice: Splice) -> None:
        splice.let_be()
        for watch in (self._conversation, self._last_bytes):
            if watch is not None:
                watch.close()

    def hand_back(self, why: str) -> None:
        raise AssertionError("only HTTP has copies")

    def go_to_origin(self) -> bool:
        return False

    def status(self, failure: Failure | None) -> int:
        return 0

    def close(self, failure: Failure | None, *, whole: bool) -> None:
        self._stop_watching()
        if self._dialing is not None:
            self._dialing.cancel()
        if self._splice is None:
            self._refuse(failure)
        elif not whole:
            self._let_be(self._splice)
            self._splice.cut()
        del self.turn  # it refers back to us, and so would wait for a collection

    def _refuse(self, failure: Failure | None) -> None:
        with self._client as client, suppress(OSError):
            if failure is None or self._refusal is None:
                reset_at_close(client)
            else:
                client.send(self._refusal(failure))
                client.recv(1 << 20)  # to close on unread bytes would be a reset
