"""A log of requests that is itself a trace, for `slotwise simulate --trace`."""

import asyncio
import csv
import logging
import time
from itertools import count
from pathlib import Path

from slotwise.errors import SlotwiseError
from slotwise.sharing.leases import LeaseState
from slotwise.workload.rows import as_text

log = logging.getLogger(__name__)

_HEADER = (
    *("time", "service", "duration", "wait", "outcome", "status", "client", "cold", "id"),
    *("client_name", "prompt_tokens", "completion_tokens", "for_slot", "for_start", "for_turn"),
)
_MOST_PENDING = 200_000
_Row = tuple[str | int, ...]


class AccessLog:
    """The file is opened for each batch, so it can be rotated by renaming it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pending: list[_Row] = []
        self._failing = False
        # Fixed once, so that a jump of the wall clock does not distort the gaps.
        self._epoch = time.time() - time.monotonic()
        try:
            self._move_aside_if_foreign()
            self._append([])
        except OSError as error:
            raise SlotwiseError(f"cannot write the access log {path}: {error.strerror}") from None

    def add(
        self,
        lease: LeaseState,
        duration: float,
        wait: float,
        outcome: str,
        status: int,
        tokens: tuple[int, int] | None,
        cold: float | None,
    ) -> None:
        """`duration` leaves out the wait, and whatever of `cold` the request really took."""
        if len(self._pending) < _MOST_PENDING:
            took = f"{max(duration, 0):.6f}" if outcome in ("served", "origin") else ""
            further = f"{cold:.6f}" if took and cold is not None else ""
            at, start, turn = self._epoch + lease.came, lease.start_wait, lease.turn_wait
            parts = (f"{each:.6f}" for each in (max(wait - start - turn, 0), start, turn))
            whose = lease.client, further, lease.id, as_text(lease.key.name)
            first = f"{at:.6f}", as_text(lease.service), took, f"{wait:.6f}", outcome, status
            self._pending.append((*first, *whose, *(tokens or ("", "")), *parts))

    async def keep_writing(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self.flush()

    async def flush(self) -> None:
        rows, self._pending = self._pending, []
        if rows:
            try:
                await asyncio.to_thread(self._append, rows)
                self._failing = False
            except OSError as error:
                if not self._failing:
                    log.error("rows of the access log %s are being lost: %s", self._path, error)
                self._failing = True

    def _move_aside_if_foreign(self) -> None:
        """Rows under another header would spoil the file as a trace, so a new one is begun."""
        if not self._path.is_file():  # reading a pipe would block
            return
        with self._path.open("rb") as file:
            header = file.readline(200).rstrip()
        if header not in (b"", ",".join(_HEADER).encode()):
            names = (self._path.with_name(f"{self._path.name}.{n}") for n in count(1))
            self._path.rename(aside := next(name for name in names if not name.exists()))
            log.warning("the access log had other columns, so it has been renamed %s", aside)

    def _append(self, rows: list[_Row]) -> None:
        with self._path.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if file.tell() == 0:
                writer.writerow(_HEADER)
            writer.writerows(rows)
