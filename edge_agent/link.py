"""The stream to a controller: totals go up, tables come down. No request ever waits on it."""

import asyncio
import hashlib
import logging
import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic, time

import grpc

from edge_agent.reporter import Reporter
from edge_agent.runtime.runtime import Runtime
from slotwise.daemon.logs import fields
from slotwise.daemon.tasks import wait_for
from slotwise.errors import InputError
from slotwise.scheduling.baselines import BASELINES
from slotwise.scheduling.index_policy import IndexPolicy
from slotwise.v1 import agent_pb2, agent_pb2_grpc
from slotwise.wire.channels import Identity, open_channel, reason_of
from slotwise.wire.hello import encode_hello
from slotwise.wire.tables import decode_table

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 2.0
_FIRST_TABLE_SECONDS = 20.0  # long enough for a whole fleet to reconnect at once
_LONGEST_RETRY = 1.0
FAREWELL_SECONDS = 20.0  # a frozen controller is given up after 5 s, and its claim lapses after 6
_HASTY_FAREWELL_SECONDS = 3.0

Stream = grpc.aio.StreamStreamCall[agent_pb2.ConnectRequest, agent_pb2.ConnectResponse]


class Link:
    def __init__(
        self,
        runtime: Runtime,
        controllers: Sequence[str],
        identity: Identity,
        boot_id: str,
        urls: tuple[str, str],
        reporter: Reporter,
    ) -> None:
        """The `urls` are those of the request port and the admin port."""
        self._runtime, self._boot_id, self._urls = runtime, boot_id, urls
        # Rendezvous hashing spreads a fleet evenly, and a change to the list moves few edges.
        name = runtime.config.name
        self._controllers = sorted(
            controllers, key=lambda address: hashlib.sha256(f"{name} {address}".encode()).digest()
        )
        self.prepare(identity)()
        self._reporter = reporter
        self.connected = False
        self.version = (0, 0)
        self.tables_applied = self.tables_refused = 0
        self._stale_since: float | None = runtime.booted
        self._acks: list[agent_pb2.TableAck] = []
        self._stream: Stream | None = None
        self._leaving = asyncio.Event()
        self._complaints: dict[str, str] = {}
        self._task: asyncio.Task[bool] | None = None
        self._hurry = asyncio.Event()
        self._spec = self._encode_spec()  # once, as it takes 50 ms for the largest edge

    @property
    def stale_seconds(self) -> float:
        """For how long the table held may have been out of date."""
        return 0.0 if self._stale_since is None else monotonic() - self._stale_since

    def open(self) -> None:
        self._task = asyncio.create_task(self._keep_connected())

    def prepare(self, identity: Identity) -> Callable[[], None]:
        """Reads new credentials. The function that it returns adopts them, for the next stream."""
        credentials = identity.tls(), identity.metadata

        def adopt() -> None:
            self._tls, self._metadata = credentials

        return adopt

    async def close(self, hurry: asyncio.Event) -> None:
        """Sends the last totals, and waits to hear that they are stored."""
        assert self._task is not None
        self._hurry = hurry
        self._leaving.set()
        self._reporter.wake()
        deadline = monotonic() + FAREWELL_SECONDS
        await asyncio.wait([self._task], timeout=_HASTY_FAREWELL_SECONDS)
        if not self._task.done() and self._insists:
            log.info("waiting for a controller to store the last totals; signal again to leave now")
        while not self._task.done() and self._insists and monotonic() < deadline:
            await asyncio.wait([self._task], timeout=0.1)
        self._task.cancel()
        await asyncio.wait([self._task])
        if (self._task.cancelled() or not self._task.result()) and self._arrivals:
            log.error(
                "no controller has stored the last totals: of this run's %d requests, those since "
                "the last checkpoint are not counted",
                self._arrivals,
                extra=fields(event="totals_lost", arrivals=self._arrivals),
            )

    @property
    def _arrivals(self) -> int:
        return sum(service.arrivals for service in self._runtime.scheduler.services)

    @property
    def _insists(self) -> bool:
        return self._arrivals > 0 and not self._hurry.is_set()

    async def renew(self) -> None:
        """After a reload. The hello states the edge's spec, so a new one needs a new stream."""
        before, self._spec = self._spec, await asyncio.to_thread(self._encode_spec)
        if self._stream is not None and self._spec != before:
            self._stream.cancel()

    async def _keep_connected(self) -> bool:
        """Until it leaves. Returns whether the last totals were stored."""
        position, delay, last_tries, attempt = 0, 0.05, len(self._controllers), 0
        while True:
            address, attempt = self._controllers[position % len(self._controllers)], attempt + 1
            leaving, began = self._leaving.is_set(), monotonic()
            try:
                if await self._converse(address, attempt):
                    return True
            except (grpc.aio.AioRpcError, TimeoutError) as error:
                self._complain(address, error)
                position += 1
            except Exception:
                log.exception("the link to %s failed", address)
            finally:
                self.connected = False
                self._stale_since = self._stale_since or monotonic()
            if not leaving:
                delay = 0.05 if monotonic() > began + 5 else min(2 * delay, _LONGEST_RETRY)
                await wait_for(self._leaving, delay * random.uniform(0.5, 1))
            elif (last_tries := last_tries - 1) <= 0:
                if not self._insists:
                    return False
                await asyncio.sleep(_LONGEST_RETRY / 4)

    def _complain(self, address: str, error: Exception) -> None:
        why = "it does not answer"
        if isinstance(error, grpc.aio.AioRpcError):
            why = reason_of(error)
            # That is gRPC's word for a write that met the stream's end. The next try will say more.
            if "Internal error from Core" in why:
                return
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
            accepted = asyncio.Event()
            writer = asyncio.create_task(self._write(stream, self._hello(attempt), accepted))
            try:
                async with asyncio.timeout(_FIRST_TABLE_SECONDS) as deadline:
                    async for message in stream:
                        deadline.reschedule(None)
                        accepted.set()
                        self._take(message.table, address)
                return writer.done() and writer.result()
            except asyncio.CancelledError:
                if (task := asyncio.current_task()) and task.cancelling():
                    raise
                return False  # by `renew`
            finally:
                self._stream = None
                writer.cancel()

    async def _write(self, stream: Stream, hello: agent_pb2.Hello, accepted: asyncio.Event) -> bool:
        """The only writer, since concurrent writes raise. Returns whether it said farewell."""
        # The reader is told the status when a write fails.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            await stream.write(agent_pb2.ConnectRequest(hello=hello))
            await accepted.wait()  # a write that met a refusal would hide its reason
            await self._report(stream, everything=True)
            while not self._leaving.is_set():
                if self._acks:
                    await stream.write(agent_pb2.ConnectRequest(ack=self._acks.pop(0)))
                elif await self._reporter.wait():
                    await self._report(stream)
            await self._report(stream, everything=True)
            await stream.done_writing()
            return True
        return False

    async def _report(self, stream: Stream, *, everything: bool = False) -> None:
        report = await self._reporter.report(everything=everything)
        await stream.write(agent_pb2.ConnectRequest(report=report))

    def _encode_spec(self) -> agent_pb2.Hello:
        runtime = self._runtime
        added = [service.added - runtime.booted for service in runtime.scheduler.services]
        return encode_hello(runtime.scheduler.edge, added)

    def _hello(self, attempt: int) -> agent_pb2.Hello:
        runtime, hello = self._runtime, agent_pb2.Hello()
        hello.CopyFrom(self._spec)
        hello.edge, (hello.url, hello.admin_url) = runtime.config.name, self._urls
        hello.boot_id, hello.attempt = self._boot_id, attempt
        if self.tables_applied:
            hello.held.epoch, hello.held.sequence = self.version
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
        count, epoch = len(scheduler.services), time() - monotonic()
        table = decode_table(push, count, epoch) if policy is IndexPolicy else None
        if type(scheduler.policy) is not policy:
            runtime.carry_out(scheduler.use(policy(), monotonic()))
        if table is not None:
            runtime.carry_out(scheduler.install(table, monotonic()))
            # What their stops cost is known again, and is shown with their outcomes.
            runtime.journal.unreported.update(scheduler.services[at] for at in table.agent_states)
        self.version, self._stale_since = version, None
        self.tables_applied += 1
