"""gRPC's side of a turn: one call. While it is held, none of its messages is read."""

import asyncio
from typing import cast

import grpc

from edge_agent.grpc.call import Call
from edge_agent.grpc.statuses import Status, refusing
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.served import ServedDriver
from edge_agent.transport.backlog import Backlog
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import Ending
from edge_agent.turns.first_answers import kind_of
from edge_agent.turns.outcomes import Failure
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket
from edge_agent.turns.turn import Turn
from slotwise.daemon.tasks import log_failure

_LEFT = Status(grpc.StatusCode.CANCELLED)


class Proxy:
    protocols = ("grpc",)

    def __init__(self, runtime: Runtime, ticket: Ticket, call: Call) -> None:
        self._call = call
        self._turn = Turn(runtime, ticket, self)
        self._relaying: asyncio.Task[None] | None = None
        self._conversation: Conversation | None = None
        self._status, self._is_closed = _LEFT, False
        self._over: asyncio.Future[Status] = asyncio.get_running_loop().create_future()

    async def run(self) -> Status:
        """It is cancelled when its client leaves, or its deadline passes."""
        self._turn.begin()
        try:
            return await self._over
        except asyncio.CancelledError:
            if self._relaying is not None:
                self._end(Ending.LEFT)
            elif not self._is_closed:
                self._turn.on_gone()
            raise

    def wait(self) -> None:
        pass

    def serve(self, driver: Driver) -> None:
        call, kind = self._call, kind_of(self._call.method.encode(errors="replace"))
        self._conversation = talk = self._turn.conversation(kind, is_one_call=True)
        talk.watch(lambda: Backlog(call.is_writing), driver.config.silence, self._turn.on_silence)
        self._relaying = asyncio.create_task(self._relay(cast(ServedDriver, driver), talk))
        self._relaying.add_done_callback(log_failure)

    async def _relay(self, driver: ServedDriver, talk: Conversation) -> None:
        try:
            self._status = await self._call.relay(driver, talk)
        except ConnectionError as error:
            self._end(Ending.UNREACHED, str(error))
        except grpc.aio.BaseError:
            self._end(Ending.LEFT)
        else:
            code = self._status.code
            if code is grpc.StatusCode.UNAVAILABLE:  # the service's own word, or its death
                self._end(Ending.CLOSED, self._status.details)
            elif code is grpc.StatusCode.DEADLINE_EXCEEDED and self._call.is_overdue:
                self._end(Ending.LEFT)
            else:
                self._end(Ending.WHOLE)

    def is_work(self) -> bool:
        return self._conversation is None or self._conversation.is_work()

    def describe(self) -> str:
        return f"a call of {self._call.method[:80]}"

    def _end(self, ending: Ending, why: str = "") -> None:
        self._stop()
        self._turn.on_ending(ending, why)

    def _stop(self) -> None:
        relaying, self._relaying = self._relaying, None
        if relaying is not None and relaying is not asyncio.current_task():
            relaying.cancel()
        if self._conversation is not None:
            self._conversation.close()

    def hand_back(self, why: str) -> None:
        raise AssertionError("only HTTP has copies")

    def go_to_origin(self) -> bool:
        return False

    def status(self, failure: Failure | None) -> int:
        if failure is not None and self._turn.ticket.resting:
            return 200  # it had fallen silent, which is no error of the service's
        return self._last_word(failure).in_http

    def close(self, failure: Failure | None, *, whole: bool) -> None:
        self._stop()
        self._is_closed = True
        if not self._over.done():
            self._over.set_result(self._last_word(failure))
        del self._turn  # it refers back to us, and so would wait for a collection

    def _last_word(self, failure: Failure | None) -> Status:
        return self._status if failure is None else refusing(failure.code, failure.message)
