"""gRPC's carrier: one call. While it is held, none of its messages is read."""

import asyncio

import grpc

from edge_agent.admission.carrier import Carrier
from edge_agent.admission.lease import Lease
from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.grpc.call import Call, Status, refusing
from edge_agent.transport.backlog import Backlog
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import Ending
from slotwise.config.service import ServiceConfig
from slotwise.daemon.tasks import log_failure
from slotwise.refusals import Refusal

_LEFT = Status(grpc.StatusCode.CANCELLED)


class Proxy(Carrier):
    protocols = ("grpc",)

    def __init__(self, lease: Lease, call: Call) -> None:
        self._lease, self._call = lease, call
        self._relaying: asyncio.Task[None] | None = None
        self._conversation: Conversation | None = None
        self._status = _LEFT
        self._over: asyncio.Future[Status] = asyncio.get_running_loop().create_future()

    async def run(self) -> Status:
        """It is cancelled when its client leaves, or its deadline passes."""
        self._lease.carry(self)
        try:
            return await self._over
        except asyncio.CancelledError:
            if self._relaying is not None:
                self._end(Ending.LEFT)
            else:
                self._lease.cancel()
            raise

    def serve(self, endpoint: Endpoint, config: ServiceConfig) -> None:
        call, lease = self._call, self._lease
        talk = lease.conversation(call.method.encode(errors="replace"), is_one_call=True)
        talk.watch(lambda: Backlog(call.is_writing), config.silence, lease.on_silence)
        self._conversation = talk
        self._relaying = asyncio.create_task(self._relay(endpoint, config, talk))
        self._relaying.add_done_callback(log_failure)

    async def _relay(self, endpoint: Endpoint, config: ServiceConfig, talk: Conversation) -> None:
        try:
            self._status = await self._call.relay(endpoint.channel, config, talk, self._lease)
        except ConnectionError as error:
            self._end(Ending.UNREACHED, str(error))
        except grpc.aio.BaseError:
            self._end(Ending.LEFT)
        except asyncio.CancelledError:
            if self._relaying is not asyncio.current_task() or self._over.done():
                raise
            # grpcio cancels the calls on a channel that is closed, as it is after a crash.
            self._end(Ending.BROKEN, "it was closed")
        else:
            code = self._status.code
            if code is grpc.StatusCode.UNAVAILABLE:  # the service's own word, or its death
                self._end(Ending.CLOSED, self._status.details)
            elif code is grpc.StatusCode.DEADLINE_EXCEEDED and self._call.is_overdue:
                self._end(Ending.LEFT)
            else:
                self._lease.answered(well=self._status.in_http < 500)
                self._end(Ending.WHOLE)

    def is_work(self) -> bool:
        return self._conversation is None or self._conversation.is_work()

    def describe(self) -> str:
        return f"a call of {self._call.method[:80]}"

    def _end(self, ending: Ending, why: str = "") -> None:
        self._stop()
        self._lease.ended(ending, why)

    def _stop(self) -> None:
        relaying, self._relaying = self._relaying, None
        if relaying is not None and relaying is not asyncio.current_task():
            relaying.cancel()
        if self._conversation is not None:
            self._conversation.close()

    def status(self, refusal: Refusal | None) -> int:
        if refusal is None and self._relaying is not None:
            return 200  # it had fallen silent, and is being ended
        return (self._status if refusal is None else refusing(refusal)).in_http

    def close(self, refusal: Refusal | None, *, whole: bool) -> None:
        self._stop()
        if not self._over.done():
            self._over.set_result(self._status if refusal is None else refusing(refusal))
