"""The stream to a controller: totals go up, tables come down. No request ever waits on it."""

import asyncio
import hashlib
import logging
import random
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from time import monotonic

import grpc

from edge_agent.reporter import Reporter
from edge_agent.runtime import Runtime
from slotwise.errors import InputError
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.service.logs import fields
from slotwise.service.tasks import wait_for
from slotwise.v1 import agent_pb2, agent_pb2_grpc, types_pb2
from slotwise.wire.channels import Identity, open_channel
from slotwise.wire.hello import encode_hello
from slotwise.wire.tables import decode_table

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 2.0
_FIRST_TABLE_SECONDS = 20.0  # long enough for a whole fleet to reconnect at once
_LONGEST_RETRY = 1.0
_FAREWELL_SECONDS = 3.0

Stream = grpc.aio.StreamStreamCall[agent_pb2.ConnectRequest, agent_pb2.ConnectResponse]


class Link:
    def __init__(
        self,
        runtime: Runtime,
        controllers: Sequence[str],
        identity: Identity,
        boot_id: str,
        url: str,
    ) -> None:
        self._runtime, self._boot_id, self._url = runtime, boot_id, url
        # Rendezvous hashing spreads a fleet evenly, and a change to the list moves few edges.
        name = runtime.config.name
        self._controllers = sorted(
            controllers, key=lambda address: hashlib.sha256(f"{name} {address}".encode()).digest()
        )
        self._tls, self._metadata = identity.tls(), identity.metadata
        self._reporter = Reporter(runtime)
        self.connected = False
        self.version = (0, 0)
        self.tables_applied = self.tables_refused = 0
        self._stale_since: float | None = runtime.booted
        self._acks: list[agent_pb2.TableAck] = []
        self._stream: Stream | None = None
        self._leaving = asyncio.Event()
        self._complaints: dict[str, str] = {}
        self._task: asyncio.Task[None] | None = None

    @property
    def stale_seconds(self) -> float:
        """For how long the table held may have been out of date."""
        return 0.0 if self._stale_since is None else monotonic() - self._stale_since

    def open(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    async def close(self) -> None:
        """Sends the last totals, if a controller can be had in a moment."""
        self._leaving.set()
        self._reporter.wake()
        if self._task is not None:
            await asyncio.wait([self._task], timeout=_FAREWELL_SECONDS)
            self._task.cancel()
            await asyncio.wait([self._task])

    def renew(self) -> None:
        """The edge's terms have changed, and they are stated in the hello."""
        if self._stream is not None:
            self._stream.cancel()

    async def _keep_connected(self) -> None:
        position, delay, last_tries = 0, 0.05, len(self._controllers)
        for attempt in count(1):
            address = self._controllers[position % len(self._controllers)]
            leaving, began = self._leaving.is_set(), monotonic()
            try:
                if await self._converse(address, attempt):
                    return
            except (grpc.aio.AioRpcError, TimeoutError) as error:
                self._complain(address, error)
                position += 1
            except Exception:
                log.exception("the link to %s failed", address)
            finally:
                self.connected = False
                self._stale_since = self._stale_since or monotonic()
            if leaving and (last_tries := last_tries - 1) == 0:
                return
            delay = 0.05 if monotonic() > began + 5 else min(2 * delay, _LONGEST_RETRY)
            await wait_for(self._leaving, delay * random.uniform(0.5, 1))

    def _complain(self, address: str, error: Exception) -> None:
        why = "it does not answer"
        if isinstance(error, grpc.aio.AioRpcError):
            why = " ".join((error.details() or "").rpartition("last error: ")[2].split())
        if self._complaints.get(address) != why:
            self._complaints[address] = why
            log.warning(
                "no link to the controller at %s, so the table held stays: %s", address, why
            )

    async def _converse(self, address: str, attempt: int) -> bool:
        """One stream. Returns whether it ended with the last report delivered."""
        async with open_channel(address, self._tls) as channel:
            async with asyncio.timeout(_CONNECT_SECONDS):
                state = channel.get_state(try_to_connect=True)
                while state.name in ("IDLE", "CONNECTING"):
                    await channel.wait_for_state_change(state)
                    state = channel.get_state()
            stub = agent_pb2_grpc.AgentServiceStub(channel)
            stream = self._stream = stub.Connect(metadata=self._metadata)
            self._acks.clear()
            writer = asyncio.create_task(self._write(stream, attempt))
            try:
                async with asyncio.timeout(_FIRST_TABLE_SECONDS) as deadline:
                    async for message in stream:
                        deadline.reschedule(None)
                        self._take(message.table, address)
                return writer.done() and writer.result()
            except asyncio.CancelledError:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                return False  # by `renew`
            finally:
                self._stream = None
                writer.cancel()

    async def _write(self, stream: Stream, attempt: int) -> bool:
        """The only writer, since concurrent writes raise. Returns whether it said farewell."""
        reporter = self._reporter
        # The reader is told the status when a write fails.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await stream.write(agent_pb2.ConnectRequest(hello=self._hello(attempt)))
            await stream.write(agent_pb2.ConnectRequest(report=reporter.report(everything=True)))
            while not self._leaving.is_set():
                if self._acks:
                    await stream.write(agent_pb2.ConnectRequest(ack=self._acks.pop(0)))
                elif await reporter.wait():
                    await stream.write(agent_pb2.ConnectRequest(report=reporter.report()))
            await stream.write(agent_pb2.ConnectRequest(report=reporter.report(everything=True)))
            await stream.done_writing()
            return True
        return False

    def _hello(self, attempt: int) -> agent_pb2.Hello:
        runtime = self._runtime
        added = [slot.added - runtime.booted for slot in runtime.scheduler.slots]
        hello = encode_hello(runtime.scheduler.edge, added)
        hello.edge, hello.url = runtime.config.name, self._url
        hello.boot_id, hello.attempt = self._boot_id, attempt
        if self.tables_applied:
            hello.held.CopyFrom(
                types_pb2.TableVersion(epoch=self.version[0], sequence=self.version[1])
            )
        return hello

    def _take(self, push: agent_pb2.TablePush, address: str) -> None:
        if not self.connected:
            self.connected = True
            self._complaints.clear()
            extra = fields(event="connected", controller=address)
            log.info(
                "connected to the controller at %s, policy %s", address, push.policy, extra=extra
            )
        ack = agent_pb2.TableAck(version=push.version)
        try:
            self._apply(push)
        except InputError as error:
            ack.error = str(error)
            self.tables_refused += 1
            self._stale_since = self._stale_since or monotonic()
            log.warning("refused a table from %s: %s", address, error)
        self._acks.append(ack)
        self._reporter.wake()

    def _apply(self, push: agent_pb2.TablePush) -> None:
        runtime, scheduler = self._runtime, self._runtime.scheduler
        version = (push.version.epoch, push.version.sequence)
        if version <= self.version:
            raise InputError(f"version {version} is not newer than {self.version}, which is held")
        policy = BASELINES.get(push.policy, IndexPolicy)
        table = decode_table(push, len(scheduler.slots)) if policy is IndexPolicy else None
        if type(scheduler.policy) is not policy:
            runtime.carry_out(scheduler.use(policy(), monotonic()))
        if table is not None:
            runtime.carry_out(scheduler.install(table, monotonic()))
        self.version, self._stale_since = version, None
        self.tables_applied += 1
