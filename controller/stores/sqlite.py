"""A store in one SQLite file, for one controller."""

import fcntl
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Final

from controller.checkpoint import UnreadableError, newer
from controller.stores.base import Claim, Owner, Store, StoreError, TakenError

SCHEMA_VERSION: Final = 1
_APPLICATION_ID = 0x534C4F54  # "SLOT"
_SCHEMA = f"""
    BEGIN;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {SCHEMA_VERSION};
    CREATE TABLE edges (name TEXT PRIMARY KEY, record BLOB NOT NULL);
    COMMIT;
"""


class SqliteStore(Store):
    """The file is locked, so claims can live in memory. Agents then connect on a full disk too."""

    shared = False

    def __init__(self, path: Path) -> None:
        self.location = str(path)
        self._disk, self._claims_lock = threading.Lock(), threading.Lock()
        self._claims: dict[str, tuple[Claim, Owner]] = {}
        self._fence = 0
        with ExitStack() as opened:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                fcntl.flock(opened.enter_context(path.open("ab")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._db = sqlite3.connect(path.resolve(), check_same_thread=False)
                opened.callback(self._db.close)
                self._check_or_create()
            except BlockingIOError:
                raise StoreError(f"the store {path} is in use by another process") from None
            except (OSError, sqlite3.OperationalError) as error:
                reason = getattr(error, "strerror", None) or error
                raise StoreError(f"cannot open the store {path}: {reason}") from None
            except sqlite3.DatabaseError as error:
                message = f"the store {path} is corrupt ({error}); it was left untouched"
                raise UnreadableError(message) from None
            self._opened = opened.pop_all()

    def _check_or_create(self) -> None:
        application, version, verdict = (
            self._db.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version", "quick_check(1)")
        )
        empty = not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        if version > SCHEMA_VERSION and (application == _APPLICATION_ID or empty):
            raise UnreadableError(newer(f"the store {self.location}", version, SCHEMA_VERSION))
        if empty:
            self._db.executescript(_SCHEMA)
        elif application != _APPLICATION_ID:
            message = f"{self.location} is another program's database; it was left untouched"
            raise UnreadableError(message)

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._disk, self._db:
                yield self._db
        except sqlite3.Error as error:
            raise StoreError(f"cannot use the store {self.location}: {error}") from None

    def holds(self, claim: Claim) -> bool:
        return self._claims.get(claim.edge, (None,))[0] == claim

    def claim(self, edge: str, owner: Owner) -> Claim:
        with self._claims_lock:
            if (held := self._claims.get(edge)) and not owner.supersedes(held[1]):
                raise TakenError(edge, held[1])
            self._fence += 1
            self._claims[edge] = (Claim(edge, self._fence), owner)
            return self._claims[edge][0]

    def release(self, claim: Claim) -> None:
        with self._claims_lock:
            if self.holds(claim):
                del self._claims[claim.edge]

    def save(self, records: Sequence[tuple[Claim, bytes]], release: bool = False) -> list[Claim]:
        with self._transaction() as db:
            rows = [(claim.edge, record) for claim, record in records if self.holds(claim)]
            db.executemany("INSERT OR REPLACE INTO edges VALUES (?, ?)", rows)
        lost = [claim for claim, _ in records if not self.holds(claim)]
        for claim, _ in records if release else ():
            self.release(claim)
        return lost

    def load(self, edge: str) -> bytes | None:
        with self._transaction() as db:
            row = db.execute("SELECT record FROM edges WHERE name = ?", (edge,)).fetchone()
        return row[0] if row else None

    def delete(self, claim: Claim) -> bool:
        with self._transaction() as db:
            query = "DELETE FROM edges WHERE name = ?"
            return self.holds(claim) and db.execute(query, (claim.edge,)).rowcount > 0

    def names(self, after: str = "", limit: int = 0) -> list[str]:
        with self._transaction() as db:
            query = "SELECT name FROM edges WHERE name > ? ORDER BY name LIMIT ?"
            return [name for (name,) in db.execute(query, (after, limit or -1))]

    def owners(self, first: str = "", last: str | None = None) -> dict[str, Owner]:
        with self._claims_lock:
            return {
                edge: owner
                for edge, (_, owner) in self._claims.items()
                if first <= edge and (last is None or edge <= last)
            }

    def close(self) -> None:
        with self._disk:
            self._opened.close()
