"""Writes the edges' checkpoints.

Agents resend their totals, so an old checkpoint loses nothing while its agent lives. That lets the
cost be capped: each round writes the edges that have waited longest, and a large one waits longer.
"""

import asyncio
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from time import monotonic

from controller import checkpoint
from controller.compute_lock import let_others_run
from controller.errors import ActiveErrors
from controller.session import Session
from controller.stores.base import Store, StoreError

_EDGES_A_ROUND = 20
_BYTES_A_SECOND = 100_000  # for each edge; etcd keeps two minutes of every write
_MANY_SERVICES = 500
_RETRY_SECONDS, _LAST_TRIES_SECONDS = 0.25, 6.0


class Saver:
    def __init__(self, store: Store, errors: ActiveErrors, counts: Counter[str]) -> None:
        self._store, self._errors, self._counts = store, errors, counts
        self.unsaved: dict[str, None] = {}
        self._not_before: dict[str, float] = {}
        self._writing = asyncio.Lock()  # or an older checkpoint could land on a newer one

    def changed(self, edge: str) -> None:
        self.unsaved[edge] = None

    def forget(self, edge: str) -> None:
        self.unsaved.pop(edge, None)
        self._not_before.pop(edge, None)
        if not self.unsaved:
            self._errors.clear("checkpoints", "")

    def due(self) -> list[str]:
        now = monotonic()
        rested = (name for name in self.unsaved if self._not_before.get(name, now) <= now)
        return list(islice(rested, _EDGES_A_ROUND))

    async def save_last(self, session: Session) -> bool:
        """Saves an edge and gives up its claim. Another controller may have it next, or none."""
        deadline = monotonic() + _LAST_TRIES_SECONDS * self._store.shared
        while not (saved := await self.save([session], release=True)):
            if monotonic() >= deadline or not self._store.holds(session.claim):
                await asyncio.to_thread(self._store.release, session.claim)
                break
            await asyncio.sleep(_RETRY_SECONDS)
        return saved

    async def save(self, sessions: Sequence[Session], *, release: bool = False) -> bool:
        """Writes the sessions' checkpoints, and returns whether all were written."""
        async with self._writing:
            held = [session for session in sessions if self._store.holds(session.claim)]
            records = [(session.claim, await self._encode(session)) for session in held]
            try:
                lost = await asyncio.to_thread(self._store.save, records, release) if held else []
            except StoreError as error:
                self._counts["store_errors"] += 1
                failure = f"checkpoints are failing, and learning goes on in memory: {error}"
                self._errors.note("checkpoints", "", failure, lasting=True)
                for session in held:
                    session.edge.note_error(failure)
                    self.changed(session.edge.name)
                return False
        if records:
            self._errors.clear("checkpoints", "", "checkpoints are being written again")
        for session in held:
            session.edge.note_error("")
            if session.claim in lost:
                session.abort("another controller has claimed the edge")
        return len(held) == len(sessions) and not lost

    async def _encode(self, session: Session) -> bytes:
        edge = session.edge
        self.unsaved.pop(edge.name, None)
        plain = checkpoint.flatten(edge.checkpoint())
        if len(edge.spec.services) < _MANY_SERVICES:
            record = checkpoint.pack(plain)
            await let_others_run()
        else:
            record = await asyncio.to_thread(checkpoint.pack, plain)
        self._not_before[edge.name] = monotonic() + len(record) // _BYTES_A_SECOND
        return record
