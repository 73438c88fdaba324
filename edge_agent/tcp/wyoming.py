"""The front for Wyoming, the protocol of Home Assistant's voice servers.

A connection's events are read only up to the first that is not `describe`. From there on it is
plain TCP.
"""

import asyncio
import socket
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from edge_agent.admission.admission import Admission
from edge_agent.admission.lease import Lease
from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.memory.store import launch_of
from edge_agent.services.description_file import DescriptionFile
from edge_agent.tcp.connection import Connection, acquire
from edge_agent.tcp.events import Reader, event
from edge_agent.transport import mismatch
from edge_agent.transport.openings import await_first_word
from edge_agent.transport.sockets import keep_alive
from edge_agent.transport.splice import Splice
from edge_agent.transport.waiting import send_all
from slotwise.daemon.tasks import log_failure
from slotwise.refusals import Refusal

_LONGEST_DESCRIBE = 4096
_ASK_SECONDS = 10.0
_AGAIN_SECONDS = 60.0  # a server that runs may gain a voice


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
        reader = Reader(client)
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
        card = self._recall(name)
        return card.encode() if card else _error(refusal or _no_info(name, "it was changed"))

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
                    reader = Reader(own)
                    await send_all(own, event("describe"))
                    while await reader.next_type() != "info":
                        await reader.take()
                    card = (await reader.take()).decode()
        except (OSError, ValueError) as error:
            return _no_info(name, str(error) or f"none came within {_ASK_SECONDS:g} s")
        await self._file.keep(name, launch, card)
        return None


def _no_info(name: str, why: str) -> Refusal:
    return Refusal("crashed", f"{name}: it gave no reply to `describe`: {why}")


def _error(refusal: Refusal) -> bytes:
    return event("error", text=str(refusal), code=refusal.code)
