"""The front for Wyoming, the protocol of Home Assistant's voice servers.

A connection's events are read only up to the first that is not `describe`. From there on it is
plain TCP.
"""

import asyncio
import socket
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from edge_agent.memory.store import launch_of
from edge_agent.services.card_file import CardFile
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.tcp.connection import Connection, submit
from edge_agent.tcp.events import Reader, event
from edge_agent.transport import mismatch
from edge_agent.transport.openings import await_first_word
from edge_agent.transport.sockets import keep_alive
from edge_agent.transport.splice import Splice
from edge_agent.transport.waiting import send_all
from edge_agent.turns.outcomes import Failure
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from slotwise.daemon.tasks import log_failure
from slotwise.scheduling.phases import DRAINING, RUNNING
from slotwise.scheduling.services import Replica

_LONGEST_DESCRIBE = 4096
_ASK_SECONDS = 10.0
_AGAIN_SECONDS = 60.0  # a server that runs may gain a voice


class _Asking(NamedTuple):
    driver: Driver | None
    task: asyncio.Task[Failure | None]
    began: float


class Wyoming:
    def __init__(self, runtime: Runtime, splices: set[Splice]) -> None:
        self._runtime, self._splices = runtime, splices
        self._file = CardFile("descriptions", runtime.config.name)
        self._asked: dict[Replica, _Asking] = {}
        self._starting: dict[Replica, asyncio.Task[Failure | None]] = {}
        runtime.supervisor.on_ready = self._ask

    async def close(self) -> None:
        """Once the services have stopped."""
        tasks = [*self._starting.values(), *(each.task for each in self._asked.values())]
        await asyncio.gather(*tasks, return_exceptions=True)

    async def serve(self, service: Callable[[], str], client: socket.socket) -> None:
        """Raises OSError."""
        runtime, reader = self._runtime, Reader(client)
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
            ticket = submit(runtime, service(), client)
            Connection(runtime, ticket, client, self._splices, reader.unread, _error).turn.begin()

    async def _describe(self, name: str, client: socket.socket) -> bytes:
        """Its last reply. If it has never given one, it is started for that."""
        service = self._runtime.scheduler.by_name[name].first
        asking, failure = self._ask(service), None
        if self._recall(name) is None:
            if asking is None and (asking := self._starting.get(service)) is None:
                ticket = submit(self._runtime, name, client)
                asking = self._starting[service] = asyncio.create_task(self._start(ticket))
                asking.add_done_callback(log_failure)
            failure = await asyncio.shield(asking)
        card = self._recall(name)
        return card.encode() if card else _error(failure or _no_info(name, "it was changed"))

    def _recall(self, name: str) -> str | None:
        config = self._runtime.config
        return self._file.recall(name, launch_of(config, name)) if name in config.services else None

    async def _start(self, ticket: Ticket) -> Failure | None:
        """This request stays though its client leaves, as Home Assistant does within seconds."""
        service, decided = ticket.request.replica, asyncio.Event()
        ticket.on_news = decided.set
        if ticket.driver is None and ticket.cause is None:
            await decided.wait()
        asking = None if ticket.cause else self._ask(service)
        failure = await asking if asking else ticket.failure("it was stopped")
        outcome, why = (failure.outcome, failure.message) if failure else ("served", "")
        self._runtime.end(ticket, outcome, 0, why)
        del self._starting[service]
        return failure

    def _ask(self, service: Replica) -> asyncio.Task[Failure | None] | None:
        """The latest asking of its present run, if it runs."""
        driver, last = self._runtime.running.get(service), self._asked.get(service)
        is_up = service.phase in (RUNNING, DRAINING) and not service.stop_reason
        if not (is_up and isinstance(driver, ServedDriver) and driver.config.protocol == "wyoming"):
            return None
        has_failed = last is not None and last.task.done() and last.task.result() is not None
        if (
            last is None
            or has_failed
            or last.driver is not driver
            or monotonic() > last.began + _AGAIN_SECONDS
        ):
            name = service.spec.name
            learning = self._learn(name, launch_of(self._runtime.config, name), driver)
            last = self._asked[service] = _Asking(
                driver, asyncio.create_task(learning), monotonic()
            )
            last.task.add_done_callback(log_failure)
        return last.task

    async def _learn(self, name: str, launch: str, driver: ServedDriver) -> Failure | None:
        try:
            async with asyncio.timeout(_ASK_SECONDS):
                with await driver.endpoint.dialer.dial() as own:
                    reader = Reader(own)
                    await send_all(own, event("describe"))
                    while await reader.next_type() != "info":
                        await reader.take()
                    card = (await reader.take()).decode()
        except (OSError, ValueError) as error:
            return _no_info(name, str(error) or f"none came within {_ASK_SECONDS:g} s")
        await self._file.keep(name, launch, card)
        return None


def _no_info(name: str, why: str) -> Failure:
    return Failure("failed", "crashed", f"{name}: it gave no reply to `describe`: {why}")


def _error(failure: Failure) -> bytes:
    return event("error", text=failure.message, code=failure.code)
