"""The front for Wyoming, the protocol of Home Assistant's voice servers.

Each event is a line of JSON, and then as many bytes as that line announces. A connection's events
are read only up to the first that is not `describe`. From there on it is plain TCP.
"""

import asyncio
import json
import socket
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

from edge_agent.admission.admission import Admission
from edge_agent.admission.lease import Lease
from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.memory.store import launch_of
from edge_agent.services.description_file import DescriptionFile
from edge_agent.tcp.connection import Connection, acquire
from edge_agent.transport import mismatch
from edge_agent.transport.openings import await_first_word
from edge_agent.transport.sockets import keep_alive, receive, send_all
from edge_agent.transport.splice import Splice
from slotwise.daemon.tasks import log_failure
from slotwise.refusals import Refusal

_LONGEST_DESCRIBE = 4096
_ASK_SECONDS = 10.0
_AGAIN_SECONDS = 60.0  # a server that runs may gain a voice
_PIECE, _LONGEST_LINE, _LONGEST = 4096, 64 * 1024, 4 << 20


def _event(kind: str, **data: str) -> bytes:
    return json.dumps({"type": kind, "data": data}).encode() + b"\n"


class _Reader:
    """Its methods raise OSError at the connection's end, and ValueError if it is not Wyoming."""

    def __init__(self, own: socket.socket) -> None:
        self._socket = own
        self.unread = b""
        self._length = 0

    async def next_type(self) -> str:
        """The event stays `unread`."""
        while self.unread[:1] in b"{" and b"\n" not in self.unread:
            if len(self.unread) > _LONGEST_LINE:  # which no client or server reads either
                break
            await self._read(_PIECE)
        line = self.unread.partition(b"\n")[0]
        try:
            head: Any = json.loads(line)
            lengths = [int(head.get(key) or 0) for key in ("data_length", "payload_length")]
            self._length = len(line) + 1 + sum(max(length, 0) for length in lengths)
            return str(head["type"])
        except (AttributeError, KeyError, OverflowError, RecursionError, TypeError, ValueError):
            raise ValueError("it does not speak Wyoming") from None

    async def take(self, most: int = _LONGEST) -> bytes:
        """The whole of the event whose type was last asked for."""
        if self._length > most:
            raise ValueError("its event is too large")
        while len(self.unread) < self._length:
            await self._read(self._length - len(self.unread))
        taken, self.unread = self.unread[: self._length], self.unread[self._length :]
        return taken

    async def _read(self, most: int) -> None:
        if not (piece := await receive(self._socket, most)):
            raise ConnectionError("it closed the connection")
        self.unread += piece


class _Asking(NamedTuple):
    endpoint: Endpoint
    task: asyncio.Task[Refusal | None]
    began: float


class Wyoming:
    def __init__(self, admission: Admission, splices: set[Splice]) -> None:
        self._admission, self._splices = admission, splices
        self._file = DescriptionFile("descriptions", admission.config.name)
        self._asked: dict[str, _Asking] = {}
        self._starting: dict[str, asyncio.Task[Refusal | None]] = {}
        admission.watch_starts(self._ask)

    async def close(self) -> None:
        """Once the services have stopped."""
        tasks = [*self._starting.values(), *(each.task for each in self._asked.values())]
        await asyncio.gather(*tasks, return_exceptions=True)

    async def serve(self, service: Callable[[], str], client: socket.socket) -> None:
        """Raises OSError."""
        reader = _Reader(client)
        keep_alive(client)
        await await_first_word(client, mismatch.WYOMING)
        try:
            while await reader.next_type() == "describe":
                await reader.take(_LONGEST_DESCRIBE)
                await send_all(client, await self._describe(service(), client))
                await asyncio.sleep(0)  # a flood of them must not keep the loop
        except ValueError:
            heard = mismatch.protocol_of(reader.unread)
            mismatch.tell(client.getsockname()[1], mismatch.WYOMING, heard)
            client.close()
        else:
            lease = acquire(self._admission, service(), client)
            lease.carry(Connection(lease, client, self._splices, reader.unread, _error))

    async def _describe(self, name: str, client: socket.socket) -> bytes:
        """Its last reply. If it has never given one, it is started for that."""
        asking, refusal = self._ask(name), None
        if self._recall(name) is None:
            if asking is None and (asking := self._starting.get(name)) is None:
                lease = acquire(self._admission, name, client)
                asking = self._starting[name] = asyncio.create_task(self._start(lease))
                asking.add_done_callback(log_failure)
            refusal = await asyncio.shield(asking)
        description = self._recall(name)
        return (
            description.encode()
            if description
            else _error(refusal or _no_info(name, "it was changed"))
        )

    def _recall(self, name: str) -> str | None:
        config = self._admission.config
        return self._file.recall(name, launch_of(config, name)) if name in config.services else None

    async def _start(self, lease: Lease) -> Refusal | None:
        """This request stays though its client leaves, as Home Assistant does within seconds."""
        await lease.decided()
        asking = None if lease.refusal else self._ask(lease.service)
        refusal = await asking if asking else lease.refusal or _no_info(lease.service, "it stopped")
        lease.finish(refusal, whole=refusal is None)
        del self._starting[lease.service]
        return refusal

    def _ask(self, name: str) -> asyncio.Task[Refusal | None] | None:
        """The latest `describe` that was sent to its present process, if it runs."""
        edge, last = self._admission.config, self._asked.get(name)
        if name not in edge.services or edge.services[name].protocol != "wyoming":
            return None
        if (endpoint := self._admission.presence(name).endpoint) is None:
            return None
        has_failed = last is not None and last.task.done() and last.task.result() is not None
        is_recent = last and last.endpoint is endpoint and monotonic() < last.began + _AGAIN_SECONDS
        if last is None or has_failed or not is_recent:
            task = asyncio.create_task(self._learn(name, launch_of(edge, name), endpoint))
            task.add_done_callback(log_failure)
            last = self._asked[name] = _Asking(endpoint, task, monotonic())
        return last.task

    async def _learn(self, name: str, launch: str, endpoint: Endpoint) -> Refusal | None:
        try:
            async with asyncio.timeout(_ASK_SECONDS):
                with await endpoint.dialer.dial() as own:
                    reader = _Reader(own)
                    await send_all(own, _event("describe"))
                    while await reader.next_type() != "info":
                        await reader.take()
                    description = (await reader.take()).decode()
        except (OSError, ValueError) as error:
            return _no_info(name, str(error) or f"none came within {_ASK_SECONDS:g} s")
        await self._file.keep(name, launch, description)
        return None


def _no_info(name: str, why: str) -> Refusal:
    return Refusal("crashed", f"{name}: it gave no reply to `describe`: {why}")


def _error(refusal: Refusal) -> bytes:
    return _event("error", text=str(refusal), code=refusal.code)
