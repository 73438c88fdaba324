"""The edges that this controller holds: claiming them, and letting them go."""

import asyncio
import logging
import uuid
from collections import Counter
from contextlib import suppress
from weakref import WeakValueDictionary

import grpc
from prometheus_client import Histogram

from controller import checkpoint
from controller.compute_lock import ComputeLock
from controller.edge import Edge
from controller.errors import ActiveErrors, RefusedError, unknown_edge
from controller.saver import Saver
from controller.session import Session
from controller.settings import Settings
from controller.stores.base import Claim, Owner, Store, StoreError, TakenError
from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.v1 import agent_pb2
from slotwise.wire.hello import decode_hello

log = logging.getLogger(__name__)

_ROUND_SECONDS = 1.0
SCAN_SECONDS = 10.0
_TABLE_BUCKETS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)


class Fleet:
    def __init__(
        self, store: Store, settings: Settings, address: str, errors: ActiveErrors
    ) -> None:
        self.store, self.settings, self.address, self.errors = store, settings, address, errors
        self.edges: dict[str, Edge] = {}
        """With a shared store, the connected edges; otherwise all of them."""
        self.unowned: set[str] = set()
        """With a shared store, the edges that no controller had at the last scan."""
        self.sessions: dict[str, Session] = {}
        self.counts: Counter[str] = Counter()
        self.table_seconds = Histogram("table", "", buckets=_TABLE_BUCKETS, registry=None)
        self.computing = ComputeLock()
        self.saver = Saver(store, errors, self.counts)
        self._locks: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def open(self) -> None:
        """Reads every record of an unshared store, and so refuses a damaged one at once."""
        if not self.store.shared:
            for name in await asyncio.to_thread(self.store.names):
                if edge := await self.read(name):
                    self.edges[name] = edge

    async def read(self, name: str) -> Edge | None:
        """Reads an edge as it was last stored."""
        if (record := await asyncio.to_thread(self.store.load, name)) is None:
            return None
        where = f"edge {name!r} in the store {self.store.location}"
        try:
            # Unpacking a large record takes long enough for agents to give us up.
            stored = await asyncio.to_thread(checkpoint.decode, record, where)
        except checkpoint.UnreadableError as error:
            if self.store.shared:  # otherwise it ends the controller, which says so
                self.errors.note("record", name, str(error))
            raise
        return Edge.restored(stored, self.settings)

    def _lock(self, name: str) -> asyncio.Lock:
        return self._locks.setdefault(name, asyncio.Lock())

    async def attach(self, hello: agent_pb2.Hello) -> Session:
        """Claims an agent's edge. Every session must be given to `detach`."""
        if len(hello.services) > MAX_SERVICES:
            message = f"an edge may have {MAX_SERVICES:,} services at most"
            raise RefusedError(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        spec, name = await asyncio.to_thread(decode_hello, hello), hello.edge
        for service in spec.services if self.settings.policy == "whittle" else ():
            if not service.retired and service.name not in self.settings.truths:
                raise InputError(f"the whittle policy was not given the rates of {service.name!r}")
        async with self._lock(name):
            self._check_room(name)
            claim = await self._claim(hello)
            if old := self.sessions.pop(name, None):
                old.abort("the agent has opened a newer stream")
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
                await asyncio.to_thread(self.store.release, claim)
                raise
            self.edges[name] = edge
            session = self.sessions[name] = Session(edge, claim)
            self.saver.changed(name)
        count = sum(not service.retired for service in spec.services)
        log.info("edge %s connected, with %d services", name, count)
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

    async def detach(self, session: Session) -> bool:
        """Ends a session. Returns whether its totals are stored, or held for an unshared store."""
        edge = session.edge
        async with self._lock(edge.name):
            if self.sessions.get(edge.name) is not session:
                return False
            edge.disconnect()
            saved = await self.saver.save_last(session)
            del self.sessions[edge.name]
            if self.store.shared:
                del self.edges[edge.name]
                edge.notify()
            if saved or self.store.shared:
                self.saver.forget(edge.name)
        if saved or not self.store.shared:
            log.info("edge %s disconnected", edge.name)
            return True
        risk = "its last totals were not stored, so they are lost unless its agent sends them again"
        log.warning("edge %s disconnected; %s", edge.name, risk)
        return False

    async def keep_checkpoints(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            for session in self.sessions.values():
                if not self.store.holds(session.claim):
                    session.abort("this controller's claim on the edge has run out")
            due = self.saver.due()
            absent = [name for name in due if name not in self.sessions]
            await self.saver.save([self.sessions[name] for name in due if name in self.sessions])
            for name in absent:
                await self._save_absent(name)

    async def _save_absent(self, name: str) -> None:
        """Saves an edge whose agent left while the disk was full."""
        async with self._lock(name):
            if name not in self.edges:
                self.saver.forget(name)
            elif name not in self.sessions:
                claim = await asyncio.to_thread(self.store.claim, name, self._itself())
                await self.saver.save_last(Session(self.edges[name], claim))

    async def close(self) -> None:
        """Saves what is unsaved. Call it after the last session has ended."""
        for name in list(self.saver.unsaved):
            await self._save_absent(name)
        for name in self.saver.unsaved:
            log.error("what edge %s reported since its last checkpoint could not be stored", name)

    async def keep_scanning(self) -> None:
        while self.store.shared:
            with suppress(StoreError):
                stored = await asyncio.to_thread(self.store.names)
                self.unowned = set(stored) - set(await asyncio.to_thread(self.store.owners))
            await asyncio.sleep(SCAN_SECONDS)

    def _itself(self) -> Owner:
        return Owner(self.address, uuid.uuid4().hex, 0)

    async def forget(self, name: str) -> None:
        """Deletes an edge. Shield the call, or a cancellation could leave the edge claimed."""
        async with self._lock(name):
            try:
                claim = await asyncio.to_thread(self.store.claim, name, self._itself())
            except TakenError:
                message = f"edge {name!r} is connected; stop its agent first"
                raise RefusedError(grpc.StatusCode.FAILED_PRECONDITION, message) from None
            try:
                stored = await asyncio.to_thread(self.store.delete, claim)
            finally:
                await asyncio.to_thread(self.store.release, claim)
            self.unowned.discard(name)
            self.errors.clear("record", name)
            if edge := self.edges.pop(name, None):
                edge.notify()
            elif not stored:
                raise unknown_edge(name)
        log.info("edge %s was forgotten", name)
