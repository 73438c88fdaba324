"""The edges that this controller holds: claiming them, checkpointing them, and letting them go."""

import asyncio
import logging
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import islice
from weakref import WeakValueDictionary

import grpc

from controller import checkpoint
from controller.edge import Edge
from controller.errors import RefusedError, unknown_edge
from controller.settings import Settings
from controller.stores.base import Claim, Owner, Store, StoreError, TakenError
from slotwise.limits import MAX_SERVICES
from slotwise.v1 import agent_pb2
from slotwise.wire.hello import decode_hello

log = logging.getLogger(__name__)

# Agents resend their totals, so an old checkpoint loses nothing. That lets the cost be capped: each
# round writes the edges that have waited longest.
_ROUND_SECONDS = 1.0
_EDGES_A_ROUND = 20
_PASSES_A_TURN = 12


async def _let_others_run() -> None:
    for _ in range(_PASSES_A_TURN):
        await asyncio.sleep(0)


class Session:
    """One agent's stream."""

    def __init__(self, edge: Edge, claim: Claim) -> None:
        self.edge, self.claim = edge, claim
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    def end(self, reason: Exception | None = None) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)

    def depose(self, why: str) -> None:
        self.end(RefusedError(grpc.StatusCode.UNAVAILABLE, why))


class Fleet:
    def __init__(self, store: Store, settings: Settings, address: str) -> None:
        self.store, self.settings, self.address = store, settings, address
        self.edges: dict[str, Edge] = {}
        """With a shared store, the connected edges; otherwise all of them."""
        self.sessions: dict[str, Session] = {}
        self.counts: Counter[str] = Counter()
        self._unsaved: dict[str, None] = {}
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._writing = asyncio.Lock()  # or an older checkpoint could land on a newer one
        self._turns, self._wanting_turns = asyncio.Lock(), 0
        self._failing = False

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """For a few milliseconds of computing.

        Under load, grpc.aio takes about one event from its queue in each pass of the event loop. If
        the passes were long, that queue would grow until new calls timed out. So edges compute one
        at a time, with enough empty passes between them for reports and queries to come first.
        """
        self._wanting_turns += 1
        try:
            async with self._turns:
                yield
                await (_let_others_run() if self._wanting_turns > 1 else asyncio.sleep(0))
        finally:
            self._wanting_turns -= 1

    async def open(self) -> None:
        """Reads every record of an unshared store, and so refuses a damaged one at once."""
        if not self.store.shared:
            for name in await asyncio.to_thread(self.store.names):
                if edge := await self.read(name):
                    self.edges[name] = edge

    async def read(self, name: str) -> Edge | None:
        """An edge as it was last stored."""
        if (record := await asyncio.to_thread(self.store.load, name)) is None:
            return None
        where = f"edge {name!r} in the store {self.store.location}"
        return Edge.restored(checkpoint.decode(record, where), self.settings)

    def _lock(self, name: str) -> asyncio.Lock:
        return self._locks.setdefault(name, asyncio.Lock())

    async def attach(self, hello: agent_pb2.Hello) -> Session:
        """Claims an agent's edge. Every session must be given to `detach`."""
        if len(hello.services) > MAX_SERVICES:
            message = f"an edge may have {MAX_SERVICES:,} services at most"
            raise RefusedError(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        spec, name = decode_hello(hello), hello.edge
        async with self._lock(name):
            self._check_room(name)
            claim = await self._claim(hello)
            if old := self.sessions.pop(name, None):
                old.depose("the agent has opened a newer stream")
                if self.store.shared:  # another controller may have held the edge in between
                    self.edges.pop(name).disconnect()
            try:
                edge = self.edges.get(name)
                if edge is None and self.store.shared:
                    edge = await self.read(name)
                self._check_room(name)
                edge = edge or Edge(hello, spec, self.settings)
                edge.connect(hello, spec, claim.fence)
            except Exception:
                if name in self.edges:
                    self.edges[name].disconnect()
                await self._release(claim)
                raise
            self.edges[name] = edge
            session = self.sessions[name] = Session(edge, claim)
            self.changed(edge)
        log.info("edge %s connected, with %d services", name, len(spec.services))
        return session

    def _check_room(self, name: str) -> None:
        if name not in self.edges and len(self.edges) >= self.settings.max_edges:
            message = f"this controller has its {self.settings.max_edges:,} edges (--max-edges)"
            raise RefusedError(grpc.StatusCode.RESOURCE_EXHAUSTED, message)

    async def _claim(self, hello: agent_pb2.Hello) -> Claim:
        owner = Owner(self.address, hello.boot_id, hello.attempt)
        try:
            return await asyncio.to_thread(self.store.claim, hello.edge, owner)
        except TakenError as taken:
            if taken.owner.boot_id != hello.boot_id:
                self.counts["conflicts"] += 1
                edge = self.edges.get(hello.edge)
                if edge is None or not edge.conflict:
                    log.warning("refused the agent at %s: %s", hello.url, taken)
                if edge is not None:
                    edge.note_conflict(f"a second agent, at {hello.url}, also claims this name")
            raise RefusedError(grpc.StatusCode.ALREADY_EXISTS, str(taken)) from None

    async def detach(self, session: Session) -> None:
        edge = session.edge
        async with self._lock(edge.name):
            if self.sessions.get(edge.name) is not session:
                return
            edge.disconnect()
            saved = self.store.holds(session.claim) and await self._save([session])
            del self.sessions[edge.name]
            if self.store.shared:
                del self.edges[edge.name]
                edge.notify()
            if saved or self.store.shared:
                self._unsaved.pop(edge.name, None)
            await self._release(session.claim)
        log.info("edge %s disconnected", edge.name)

    async def _release(self, claim: Claim) -> None:
        # A claim left behind would lock out the agent's next boot for as long as our lease lasts.
        for _ in range(10):
            with suppress(StoreError):
                if self.store.holds(claim):
                    await asyncio.to_thread(self.store.release, claim)
                return
            await asyncio.sleep(_ROUND_SECONDS / 2)

    def changed(self, edge: Edge) -> None:
        self._unsaved[edge.name] = None

    async def keep_checkpoints(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            for session in self.sessions.values():
                if not self.store.holds(session.claim):
                    session.depose("this controller's claim on the edge has run out")
            due = list(islice(self._unsaved, _EDGES_A_ROUND))
            for name in due:
                del self._unsaved[name]
            absent = [name for name in due if name not in self.sessions]
            await self._save([self.sessions[name] for name in due if name in self.sessions])
            for name in absent:
                await self._save_absent(name)

    async def _save_absent(self, name: str) -> None:
        """For an edge whose agent left while the disk was full."""
        async with self._lock(name):
            if name in self.edges and name not in self.sessions:
                claim = await asyncio.to_thread(self.store.claim, name, self._itself())
                await self._save([Session(self.edges[name], claim)])
                await self._release(claim)

    async def _save(self, sessions: Sequence[Session]) -> bool:
        if not sessions:
            return True
        async with self._writing:
            records = []
            for session in sessions:
                records.append((session.claim, checkpoint.encode(session.edge.checkpoint())))
                await _let_others_run()
            try:
                lost = await asyncio.to_thread(self.store.save, records)
            except StoreError as error:
                self.counts["store_errors"] += 1
                self._unsaved.update((session.edge.name, None) for session in sessions)
                if not self._failing:
                    log.error("checkpoints are failing, and learning goes on in memory: %s", error)
                self._failing = True
                return False
        if self._failing:
            log.info("checkpoints are being written again")
        self._failing = False
        for session in sessions:
            if session.claim in lost:
                session.depose("another controller has claimed the edge")
        return True

    def _itself(self) -> Owner:
        return Owner(self.address, uuid.uuid4().hex, 0)

    async def forget(self, name: str) -> None:
        async with self._lock(name):
            try:
                claim = await asyncio.to_thread(self.store.claim, name, self._itself())
            except TakenError:
                message = f"edge {name!r} is connected; stop its agent first"
                raise RefusedError(grpc.StatusCode.FAILED_PRECONDITION, message) from None
            try:
                stored = await asyncio.to_thread(self.store.delete, claim)
            finally:
                await self._release(claim)
            if edge := self.edges.pop(name, None):
                edge.notify()
            elif not stored:
                raise unknown_edge(name)
        log.info("edge %s was forgotten", name)
