"""AgentService: one stream for each edge."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

import grpc

from controller.errors import Context, RefusedError, code_of, refuse
from controller.fleet import Fleet
from controller.rpc.access import Access
from controller.session import Session
from slotwise.daemon.tasks import log_failure
from slotwise.errors import InputError, SlotwiseError
from slotwise.v1 import agent_pb2

log = logging.getLogger(__name__)

_HELLO_SECONDS = 10.0


class AgentService:
    def __init__(self, fleet: Fleet, access: Access) -> None:
        self._fleet, self._access = fleet, access
        self._serving: set[asyncio.Task[Exception | None]] = set()

    async def Connect(self, _: object, context: Context) -> None:
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                first = await context.read()
        except TimeoutError:
            await context.abort(grpc.StatusCode.DEADLINE_EXCEEDED, "no hello came")
        if not isinstance(first, agent_pb2.ConnectRequest) or not first.HasField("hello"):
            await refuse(context, InputError("a stream must begin with a hello"))
        # Or they would go with the first table, and a status sent during that write would fail.
        await context.send_initial_metadata(())
        # gRPC cancels this handler at any await, but an edge once claimed must be saved and
        # released.
        gone = asyncio.get_running_loop().create_future()
        serving = asyncio.create_task(self._serve(first.hello, context, gone))
        self._serving.add(serving)
        serving.add_done_callback(self._serving.discard)
        serving.add_done_callback(log_failure)
        try:
            reason = await asyncio.shield(serving)
        finally:
            gone.set_result(None)
        if isinstance(reason, SlotwiseError):
            await refuse(context, reason)

    async def close(self) -> None:
        """Ends every stream, with a last checkpoint of each edge."""
        for session in self._fleet.sessions.values():
            session.abort("the controller is shutting down")
        if self._serving:
            await asyncio.wait(self._serving)

    async def _serve(
        self, hello: agent_pb2.Hello, context: Context, gone: "asyncio.Future[None]"
    ) -> Exception | None:
        try:
            self._access.check_name(context, hello.edge)
            session = await self._fleet.attach(hello)
        except SlotwiseError as error:
            if (code := code_of(error)) is not grpc.StatusCode.ALREADY_EXISTS:  # that is a conflict
                message = f"refused edge {hello.edge[:200]!r}, and perhaps others: {error}"
                self._fleet.errors.note("refusal", code.name, message)
            return error
        gone.add_done_callback(lambda _: session.end())
        stream = _Stream(self._fleet, session, context)
        tasks = [asyncio.create_task(stream.run(work)) for work in (stream.read, stream.push)]
        try:
            reason = await session.ended
        finally:
            for task in tasks:
                task.cancel()
            safe = await self._fleet.detach(session)
        if reason is None and not safe:
            why = self._fleet.store.problem() or session.edge.last_error or "the claim was lost"
            return RefusedError(grpc.StatusCode.UNAVAILABLE, f"the totals were not stored: {why}")
        return reason


class _Stream:
    def __init__(self, fleet: Fleet, session: Session, context: Context) -> None:
        self._fleet, self._session, self._edge = fleet, session, session.edge
        self._context = context
        self._reported, self._answered = asyncio.Event(), asyncio.Event()

    async def run(self, work: Callable[[], Awaitable[None]]) -> None:
        """Runs `read` or `push`, and ends the session however that ends."""
        try:
            await work()
        except (grpc.aio.BaseError, grpc.aio.InternalError, asyncio.InvalidStateError):
            pass  # the agent has gone
        except SlotwiseError as error:
            self._session.end(error)
        except Exception:
            log.exception("the stream of edge %s failed", self._edge.name)
            self._session.abort("the controller failed; see its log", grpc.StatusCode.INTERNAL)
        finally:
            self._session.end()

    async def read(self) -> None:
        fleet, edge = self._fleet, self._edge
        while isinstance(message := await self._context.read(), agent_pb2.ConnectRequest):
            if self._session.ended.done():
                return
            if message.HasField("ack"):
                self._take_ack(message.ack)
            elif message.HasField("hello"):
                raise InputError("a stream has only one hello")
            elif message.HasField("report"):
                try:
                    if edge.take_report(message.report):
                        fleet.saver.changed(edge.name)
                        self._reported.set()
                except InputError as error:
                    fleet.counts["rejected_reports"] += 1
                    log.warning("rejected a report from edge %s: %s", edge.name, error)
                    raise InputError(f"the report was rejected: {error}") from None
                fleet.counts["reports"] += 1

    def _take_ack(self, ack: agent_pb2.TableAck) -> None:
        edge = self._edge
        if (ack.version.epoch, ack.version.sequence) != edge.version:
            return
        if ack.error:
            # The same table would be refused again, so the next change is awaited.
            self._fleet.counts["nacks"] += 1
            log.warning("edge %s refused table %s: %s", edge.name, edge.version, ack.error[:500])
            edge.send_all_rows()
        else:
            edge.applied.CopyFrom(ack.version)
            edge.cached_answer = None
            if edge.push_due:
                self._reported.set()
        self._answered.set()

    async def push(self) -> None:
        """Sends the tables. One is unacknowledged at most, so a slow agent skips to the newest."""
        fleet, session, first = self._fleet, self._session, True
        while True:
            self._reported.clear()
            async with fleet.computing.take():
                if session.ended.done() or not fleet.store.holds(session.claim):
                    break
                fleet.counts["episodes"] += not first
                message = self._table() if self._edge.learn() or first else None
            if message is not None:
                self._answered.clear()
                await self._context.write(message)
                del message
                await self._answered.wait()
            await self._reported.wait()
            first = False
        session.abort("this controller's claim on the edge has run out")

    def _table(self) -> agent_pb2.ConnectResponse:
        self._fleet.counts["pushes"] += 1
        with self._fleet.table_seconds.time():
            return agent_pb2.ConnectResponse(table=self._edge.next_push())
