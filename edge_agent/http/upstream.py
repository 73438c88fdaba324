"""A client for one service or origin, with everything turned off that a proxy must not do."""

import resource

import aiohttp

# Shorter than common servers' own idle limits, so that they do not close a connection as we reuse
# it.
_KEEPALIVE_SECONDS = 1.0


class NoUpgradeError(Exception):
    """A WebSocket handshake got an ordinary answer, which is still to be read."""

    def __init__(self, answer: aiohttp.ClientResponse) -> None:
        self.answer = answer


async def _expect_upgrade(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    if (answer := await send(request)).status != 101:
        raise NoUpgradeError(answer)
    return answer


class Upstream:
    def __init__(
        self, base: str, *, reuse: bool = True, connect_timeout: float | None = None
    ) -> None:
        self.base = base
        # The limit is only so that a released backlog cannot use up the descriptors.
        self._connector = aiohttp.TCPConnector(
            limit=max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 4, 0),
            force_close=not reuse,
            keepalive_timeout=_KEEPALIVE_SECONDS if reuse else None,
        )
        self._timeout = aiohttp.ClientTimeout(total=None, sock_connect=connect_timeout)
        self.session = self._new_session()
        # On its own, aiohttp would follow a handshake's redirect and swallow a refusal's body.
        self.websockets = self._new_session(_expect_upgrade)

    def _new_session(self, *middlewares: aiohttp.ClientMiddlewareType) -> aiohttp.ClientSession:
        session = aiohttp.ClientSession(
            connector=self._connector,
            timeout=self._timeout,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent", "Content-Type"),
            max_line_size=65536,
            max_field_size=65536,
            middlewares=middlewares,
        )
        # aiohttp would send an idempotent request again if the connection broke, and has no public
        # switch for it. A test fails if this one goes away.
        session._retry_connection = False
        return session

    async def close(self) -> None:
        await self.session.close()
        await self.websockets.close()
