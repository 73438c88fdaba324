"""Where one run of a service listens: the ways to reach it, and to see whether it answers."""

import asyncio
import socket
from collections.abc import Mapping
from contextlib import suppress

from edge_agent.endpoints.channel import Channel
from edge_agent.endpoints.problems import BadStatus, Unanswered
from edge_agent.http import probe
from edge_agent.http.upstream import Upstream
from edge_agent.transport.shortage import outlast

PROBE_SECONDS = 5.0
DROP_SECONDS = 0.25  # what accepts for a server that is not there drops the connection by then


def shown(path: str) -> str:
    """A probe's path without its query, which may hold a token, for use in messages."""
    return path.partition("?")[0]


class Endpoint:
    def __init__(self, url: str, *, accepts_early: bool) -> None:
        self.upstream = Upstream(url, relayed=accepts_early)
        self.address, self.dialer = self.upstream.address, self.upstream.dialer
        self._is_secure, self._accepts_early = url.lower().startswith("https:"), accepts_early
        self._channel: Channel | None = None

    @property
    def channel(self) -> Channel:
        if self._channel is None:
            self._channel = Channel(self.address, is_secure=self._is_secure)
        return self._channel

    async def close(self) -> None:
        self.upstream.close()
        if self._channel is not None:
            await self._channel.close()

    async def probe_path(
        self, path: str, headers: Mapping[str, str], seconds: float, below: int
    ) -> str | None:
        """Sends a GET. Returns None if its status is `below` this one, or else the problem."""

        async def ask() -> int:
            async with asyncio.timeout(seconds):
                return (await probe.ask(self.upstream, path, headers))[0]

        try:
            status = await outlast(ask)
        except TimeoutError:
            return Unanswered(f"GET {shown(path)} got no answer within {seconds:g} s")
        except OSError as error:
            return self._describe(error)
        if status < below:
            return None
        problem = BadStatus(f"GET {shown(path)} answered {status}")
        problem.status = status
        return problem

    async def probe_port(
        self, patience: float = DROP_SECONDS, *, silence_is_life: bool = True
    ) -> str | None:
        """Why no server seems to be on the port, or None. A full backlog gives no answer.

        Neither does a machine that is suspended or off. So from another machine, silence is life
        only if that still answers on a connection which is open.
        """

        async def dial() -> socket.socket:
            near = self.address.is_loopback
            async with asyncio.timeout(DROP_SECONDS if near else PROBE_SECONDS):
                return await self.dialer.dial(plain=True)

        try:
            with await outlast(dial) as own, suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    loop = asyncio.get_running_loop()
                    if self._accepts_early and not await loop.sock_recv(own, 1):
                        return f"port {self.address.port} dropped the connection"
        except TimeoutError:
            if silence_is_life and (
                self.address.is_loopback or await self.dialer.is_acknowledged()
            ):
                return None
            return Unanswered(f"port {self.address.port} takes no connection")
        except OSError as error:
            return self._describe(error)
        return None

    async def probe_tls(self, seconds: float) -> str | None:
        """Why no TLS connection can be made to an https address, or None."""
        try:
            async with asyncio.timeout(seconds):
                if self._is_secure:
                    (await outlast(self.dialer.dial)).close()
        except OSError as error:
            why = str(error) or "there was no answer"
            return f"port {self.address.port} makes no secure connection ({why})"
        return None

    def _describe(self, error: OSError) -> str:
        if isinstance(error, ConnectionRefusedError):
            return f"port {self.address.port} refused the connection"
        return f"port {self.address.port} dropped the connection ({error})"
