"""TCP's carrier: one connection, for as long as it is open.

While it is held nothing is read from it, so what its client sends waits in the kernel's buffer.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edge_agent.admission.admission import Admission
from edge_agent.admission.carrier import Carrier
from edge_agent.admission.identity import known_client
from edge_agent.admission.lease import Lease
from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.transport.backlog import backlog_of, is_still_held
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import Ending
from edge_agent.transport.shortage import is_shortage
from edge_agent.transport.sockets import BROKEN, ENDED, Watch, reset_at_close
from edge_agent.transport.splice import Splice
from slotwise.config.service import ServiceConfig
from slotwise.daemon.tasks import log_failure
from slotwise.refusals import Refusal

_LAST_BYTES_SECONDS = 0.25  # after its service has closed, so much silence ends its lease


def acquire(admission: Admission, name: str, client: socket.socket) -> Lease:
    """Raises OSError."""
    return admission.acquire(name, known_client(client.getpeername()[0].encode()))


class Connection(Carrier):
    protocols = ("tcp", "wyoming")
    _conversation: Conversation
    """Set with the splice."""

    def __init__(
        self,
        lease: Lease,
        client: socket.socket,
        splices: set[Splice],
        said: bytes = b"",
        wording: Callable[[Refusal], bytes] | None = None,
    ) -> None:
        """What was `said` has been read already. With no `wording`, a refusal is a reset."""
        self._lease, self._client, self._said, self._wording = lease, client, said, wording
        self._watch: Watch | None = None
        self._awaits = ENDED
        self._dialing: asyncio.Task[None] | None = None
        self._splice: Splice | None = None
        self._splices = splices
        self._last_bytes: asyncio.TimerHandle | None = None
        """Set if the service is the first to close."""

    # While it is held.

    def wait(self) -> None:
        self._stop_watching()
        if self._splice is None:
            self._watch = Watch(self._client, self._awaits, self._on_hang_up)

    def _on_hang_up(self, events: int) -> None:
        """What a client has sent is delivered though it has closed, as to any slow server."""
        if events & BROKEN or not (self._has_said_something() or is_still_held(self._client)):
            self._lease.cancel()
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

    def serve(self, endpoint: Endpoint, config: ServiceConfig) -> None:
        self._stop_watching()
        if (server := endpoint.dialer.try_now()) is not None:
            self._join(server, config)
        else:
            self._dialing = asyncio.create_task(self._dial(endpoint, config))
            self._dialing.add_done_callback(log_failure)

    async def _dial(self, endpoint: Endpoint, config: ServiceConfig) -> None:
        try:
            server = await endpoint.dialer.dial()
        except OSError as error:
            ending = Ending.SHORTAGE if is_shortage(error) else Ending.UNREACHED
            self._lease.ended(ending, error.strerror or "it took no connection")
        else:
            self._join(server, config)

    def _join(self, server: socket.socket, config: ServiceConfig) -> None:
        self._lease.reached()
        self._lease.answered(well=True)  # bytes say nothing of how well it serves
        self._splice = splice = Splice(self._client, server, self._splices, self)
        self._conversation = talk = self._lease.conversation(b"a connection")
        backlog = partial(backlog_of, splice.client.transport)
        talk.watch(backlog, config.silence, self._lease.on_silence)
        if self._said:
            splice.client.data_received(self._said)

    def on_data(self, is_from_client: bool, /) -> bool:
        if not is_from_client:
            self._conversation.hear_service()
        elif self._last_bytes is None:
            return self._conversation.hear_client()
        else:
            self._last_bytes.cancel()
            self.on_server_closed()
        return True

    def on_server_closed(self) -> None:
        """A client in a pool may never notice that, so the lease ends once the client is quiet."""
        assert self._splice is not None
        self._conversation.close()
        later = asyncio.get_running_loop().call_later
        self._last_bytes = later(_LAST_BYTES_SECONDS, self.on_over, self._splice)

    def on_over(self, splice: Splice) -> None:
        self._let_be(splice)
        if self._last_bytes is not None:
            self._lease.ended(Ending.CLOSED, "it closed the connection")
        elif splice.server.error is not None and not splice.client.has_closed:
            self._lease.ended(Ending.BROKEN, "it reset the connection")
        elif splice.client.error is not None and not splice.server.pieces:
            self._lease.ended(Ending.LEFT, "")
        elif splice.server.pieces:
            self._lease.ended(Ending.WHOLE, "")
        else:  # it may have died of what it was sent
            self._lease.ended(Ending.CLOSED, "it closed the connection")

    def is_work(self) -> bool:
        return self._splice is None or self._conversation.is_work()

    def describe(self) -> str:
        return "a request over TCP"

    # At the end.

    def _let_be(self, splice: Splice) -> None:
        splice.let_be()
        self._conversation.close()
        if self._last_bytes is not None:
            self._last_bytes.cancel()

    def close(self, refusal: Refusal | None, *, whole: bool) -> None:
        self._stop_watching()
        if self._dialing is not None:
            self._dialing.cancel()
        if self._splice is None:
            self._refuse(refusal)
        elif not whole:
            self._let_be(self._splice)
            self._splice.cut()

    def _refuse(self, refusal: Refusal | None) -> None:
        with self._client as client, suppress(OSError):
            if refusal is None or self._wording is None:
                reset_at_close(client)
            else:
                client.send(self._wording(refusal))
                client.recv(1 << 20)  # to close on unread bytes would be a reset
