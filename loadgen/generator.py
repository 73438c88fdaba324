"""Sends each request when it falls due, whatever became of other clients' requests.

Latency is timed from that instant, so a generator or server that falls behind cannot hide it.
"""

import asyncio
import math
import ssl
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any
from urllib.parse import quote, urlsplit

from loadgen.pool import Pool
from loadgen.results import LATE_SECONDS, Results
from slotwise.daemon.credentials import check_tls
from slotwise.daemon.tasks import background, wait_for
from slotwise.errors import InputError, SlotwiseError
from slotwise.sessions import Call, Clients, Session, unheeded

_TICK = 0.001  # the event loop's timers are no finer
_NAP = 0.0003


@dataclass(frozen=True, slots=True)
class Target:
    url: str
    path: str = "/"
    api_key: str | None = field(default=None, repr=False)
    ca: Path | None = None
    timeout: float = 600.0


class Generator:
    def __init__(self, target: Target, names: Sequence[str]) -> None:
        try:
            url = urlsplit(target.url if "://" in target.url else f"http://{target.url}")
            port = url.port or (443 if url.scheme == "https" else 80)
            if url.scheme not in ("http", "https") or not url.hostname or url.username:
                raise ValueError
            head = f" HTTP/1.1\r\nHost: {url.netloc.encode('idna').decode()}\r\n"
        except ValueError:
            raise InputError("the URL should look like http://127.0.0.1:8080") from None
        check_tls(None, None, target.ca)
        tls = ssl.create_default_context(cafile=target.ca) if url.scheme == "https" else None
        self._url = target.url
        self._pool = Pool(url.hostname, port, tls, target.timeout)
        base, path = (quote(p, "/?&=%") for p in (url.path.rstrip("/"), target.path.lstrip("/")))
        self._lines = [f"GET {base}/upstream/{quote(name, '')}/{path}".encode() for name in names]
        self._duration = b"&seconds=%.6f" if "?" in path else b"?seconds=%.6f"
        key = f"Authorization: Bearer {target.api_key}\r\n" if target.api_key else ""
        self._head = f"{head}{key}".encode()
        self.results = Results(names)
        self.began = math.inf
        self._stopping, self._abandoning = asyncio.Event(), asyncio.Event()
        self._woken = asyncio.Event()  # the next thing to do may have come forward

    def interrupt(self) -> None:
        """The first call ends the sending; the second, the wait for answers."""
        (self._abandoning if self._stopping.is_set() else self._stopping).set()
        self._woken.set()

    async def play(self, sessions: Iterable[Session], *, named: bool = True) -> dict[str, Any]:
        """Sends the sessions, and returns the report. A NaN duration is left to the server.

        If they are `named`, each has its own User-Agent, by which a log tells them apart.
        """
        try:
            await self._pool.check()
        except OSError as error:
            reason = error.strerror or "it does not answer"
            raise SlotwiseError(f"cannot reach {self._url}: {reason}") from None
        async with background(self._pool.keep_expiring()):
            try:
                await self._send_all(sessions, named)
                seconds = monotonic() - self.began
                while self._pool.outstanding and not await wait_for(self._abandoning, 0.01):
                    pass
            finally:
                self._pool.close()
        return self.results.report(seconds)

    async def _send_all(self, sessions: Iterable[Session], named: bool) -> None:
        self.began = yielded = monotonic()
        clients = Clients(sessions)
        while not (clients.done or self._stopping.is_set()):
            now = monotonic()
            if (ahead := self.began + clients.next_at - now) > 0 or now > yielded + _TICK:
                await self._rest(now + ahead)
                yielded = monotonic()
            else:
                self._send(clients, -ahead, named)

    async def _rest(self, due: float) -> None:
        """Until then at most. It lets answers in, even if that is past."""
        if (ahead := due - monotonic()) > 1.5 * _TICK:
            self._woken.clear()
            await wait_for(self._woken, min(ahead - (0.01 if ahead > 0.05 else _TICK), 3600))
            return
        await asyncio.sleep(0)
        # Short blocking naps keep gaps below a tick true without burning the core.
        if (ahead := due - monotonic()) > _NAP / 3:
            time.sleep(min(ahead - _NAP / 4, _NAP))

    def _send(self, clients: Clients, lag: float, named: bool) -> None:
        call, results = clients.send(), self.results
        service, duration = call.step[:2]
        results.sent[service] += 1
        results.late += lag > LATE_SECONDS
        results.worst_lag = max(results.worst_lag, lag)
        query = b"" if math.isnan(duration) else self._duration % duration
        name = b"User-Agent: slotwise-load (session %d)\r\n" % call.session if named else b""
        request = b"%b%b%b%b\r\n" % (self._lines[service], query, self._head, name)
        self._pool.send(request, partial(self._done, call))

    def _done(self, call: Call, result: int | str, wait: float) -> None:
        now = monotonic() - self.began
        self.results.add(call.step.service, result, now - call.at, wait)
        if call.answered is not unheeded:
            call.answered(now)
            self._woken.set()
