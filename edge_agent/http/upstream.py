"""The connections to one run of a service, or to an origin."""

import asyncio
import resource
import ssl
from functools import cached_property
from time import monotonic

import aiohttp
from yarl import URL

from edge_agent.http.connection import Connection

# Shorter than common servers' own idle limits, so that none closes a connection as we reuse it.
_KEEPALIVE_SECONDS = 1.0


class NoUpgradeError(Exception):
    """A WebSocket handshake got an ordinary answer, which is still to be read."""

    def __init__(self, answer: aiohttp.ClientResponse) -> None:
        self.answer = answer


async def _expect_upgrade(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """On its own, aiohttp would follow a redirect, or try again if the connection broke."""
    try:
        answer = await send(request)
    except aiohttp.ClientConnectionError as error:
        raise aiohttp.ClientError(str(error)) from error
    if answer.status != 101:
        raise NoUpgradeError(answer)
    return answer


class Upstream:
    def __init__(
        self, base: str, *, reuse: bool = True, connect_timeout: float | None = None
    ) -> None:
        url = URL(base)
        self.base = str(url).rstrip("/")
        self.path, self.host = url.raw_path.rstrip("/"), url.host_port_subcomponent or ""
        self._address = (url.raw_host or "", url.port or 80)
        self._tls = ssl.create_default_context() if url.scheme == "https" else None
        self._reuse, self._connect_timeout = reuse, connect_timeout
        self._idle: list[tuple[float, Connection]] = []  # the newest is last
        self._sweeper: asyncio.TimerHandle | None = None
        # Only so that a released backlog cannot use up the descriptors.
        self._room = asyncio.Semaphore(max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 64))

    def idle_connection(self) -> Connection | None:
        while self._idle:
            connection = self._idle.pop()[1]
            if connection.reusable:
                return connection
            self._room.release()
        return None

    async def connect(self) -> Connection:
        """Give a connection from here, or from `idle_connection`, back to `release`."""
        await self._room.acquire()
        try:
            async with asyncio.timeout(self._connect_timeout):
                loop = asyncio.get_running_loop()
                return (await loop.create_connection(Connection, *self._address, ssl=self._tls))[1]
        except BaseException:
            self._room.release()
            raise

    def release(self, connection: Connection) -> None:
        if connection.finish() and self._reuse and not self._room.locked():
            self._idle.append((monotonic(), connection))
            if self._sweeper is None:
                self._sweep()
        else:
            connection.transport.close()
            self._room.release()

    def _sweep(self, oldest: float = _KEEPALIVE_SECONDS) -> None:
        while self._idle and self._idle[0][0] <= monotonic() - oldest:
            self._idle.pop(0)[1].transport.close()
            self._room.release()
        later = asyncio.get_running_loop().call_later
        self._sweeper = later(_KEEPALIVE_SECONDS / 4, self._sweep) if self._idle else None

    @cached_property
    def websockets(self) -> aiohttp.ClientSession:
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None, sock_connect=self._connect_timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            middlewares=[_expect_upgrade],
        )

    async def close(self) -> None:
        self._reuse = False
        self._sweep(0.0)
        if "websockets" in vars(self):
            await self.websockets.close()
