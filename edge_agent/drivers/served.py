"""What processes and containers share: a port on loopback, a readiness probe and a client."""

import asyncio
import time
from abc import abstractmethod
from contextlib import suppress
from urllib.parse import quote

from edge_agent.drivers.base import Driver, ServiceError
from edge_agent.drivers.output import Output
from edge_agent.http.upstream import Upstream
from slotwise.config.edge import ServiceConfig

_PROBE_SECONDS = 5.0


class ServedDriver(Driver):
    accepts_early = False
    """Something accepts connections on the service's behalf, and drops them until it is up."""

    def __init__(self, name: str, config: ServiceConfig) -> None:
        super().__init__(name, config)
        self.port = 0
        self.upstream: Upstream | None = None
        self.output = Output(name)
        self._end: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @abstractmethod
    async def launch(self) -> None:
        """Sets `port`, and sees to it that `ended` is called."""

    @abstractmethod
    async def terminate(self) -> None: ...

    async def stranger(self) -> str | None:
        """Why whatever answers on the port is not the service, if it is not."""
        return None

    def ended(self, how: str) -> None:
        if not self._end.done():
            self._end.set_result(how)

    async def ends_within(self, seconds: float) -> bool:
        return bool((await asyncio.wait([self._end], timeout=seconds))[0])

    async def exited(self) -> str:
        return f"{await asyncio.shield(self._end)}; {self.output.last_words()}"

    async def start(self) -> None:
        began = time.monotonic()
        await self.launch()
        # A frozen server's idle timers all fire as it thaws, and would close a reused connection.
        reuse = self.config.evict != "pause"
        self.upstream = upstream = Upstream(f"http://127.0.0.1:{self.port}", reuse=reuse)
        while problem := await self._probe(upstream) or await self.stranger():
            self.probe_saw = problem
            # Slow starters are asked less often, but never so seldom as to add over 2% or 10 ms.
            if await self.ends_within(min(max((time.monotonic() - began) / 50, 0.01), 0.25)):
                break
        if self._end.done():
            raise ServiceError(await self.exited())

    async def stop(self) -> None:
        try:
            await self.terminate()
        finally:
            self.ended("it was stopped")
            self.output.close()
            if self.upstream is not None:
                await self.upstream.close()

    async def _probe(self, upstream: Upstream) -> str | None:
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                if (path := self.config.ready) is None:
                    return await self._probe_port()
                self.probe_saw = f"GET {path} got no answer"
                return await self._probe_path(upstream, path)
        except TimeoutError:
            return f"port {self.port} did not answer within {_PROBE_SECONDS:g} s"
        except ConnectionRefusedError:
            return f"port {self.port} refused the connection"
        except OSError as error:
            return f"port {self.port} dropped the connection ({error})"

    async def _probe_path(self, upstream: Upstream, path: str) -> str | None:
        target = quote(path, "/?&=%:")
        head = f"GET {target} HTTP/1.1\r\nHost: {upstream.host}\r\nConnection: close\r\n\r\n"
        answer = await upstream.connect()
        try:
            answer.send(head.encode(), None, chunked=False)
            await answer.head()
            if answer.status >= 300:
                return f"GET {path} answered {answer.status}"
            # Hanging up early would put an error in the service's log.
            with suppress(OSError):
                async with asyncio.timeout(0.2):
                    while await answer.read():
                        pass
            return None
        finally:
            answer.reusable = False
            upstream.release(answer)

    async def _probe_port(self) -> str | None:
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        try:
            if self.accepts_early:
                with suppress(TimeoutError):
                    async with asyncio.timeout(0.25):
                        if not await reader.read(1):
                            return f"port {self.port} dropped the connection"
            return None
        finally:
            writer.close()
