"""What all real services share: a port, its probes, and their output."""

import asyncio
import logging
import socket
import time
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property

from edge_agent.http import probe
from edge_agent.http.upstream import Upstream
from edge_agent.services.drivers.base import Driver, ServiceError
from edge_agent.services.drivers.commands import Setting
from edge_agent.services.drivers.output import Output, OutputPipe
from edge_agent.services.drivers.warden import LONGEST_STOP_COMMAND
from edge_agent.transport.shortage import outlast
from slotwise.config.service import Health, ServiceConfig

log = logging.getLogger(__name__)

_PROBE_SECONDS = 5.0
_DROP_SECONDS = 0.25  # what accepts for a server that is not there drops the connection by then
_LOOK_SECONDS = 5.0
HANG_SECONDS = 60.0


class ServedDriver(Driver):
    accepts_early = False
    """Something accepts connections on the service's behalf, and drops them unless it is up."""

    def __init__(self, name: str, config: ServiceConfig, devices: str) -> None:
        super().__init__(name, config, devices)
        self.port = 0
        self.output = Output(name)
        self._end: asyncio.Future[str] = asyncio.get_running_loop().create_future()

    @cached_property
    def upstream(self) -> Upstream:
        """Of use only once it has been launched."""
        url = self.config.address or f"http://127.0.0.1:{self.port}"
        return Upstream(url, relayed=self.accepts_early)

    @abstractmethod
    async def launch(self) -> None:
        """Sets `port`, and sees to it that `ended` is called."""

    @abstractmethod
    async def terminate(self) -> None: ...

    async def stranger(self) -> str | None:
        """Why whatever answers on the port is not the service, if it is not."""
        return None

    async def died_asleep(self) -> str | None:
        """How, for a driver that is not told of an exit and has to look."""
        return None

    def setting(self) -> Setting:
        named = self.devices and "DEVICE" not in self.config.env
        return Setting(
            self.config, {"PORT": str(self.port)} | ({"DEVICE": self.devices} if named else {})
        )

    async def run_command(self, key: str, pipe: OutputPipe | None = None) -> None:
        """The one under this key. Raises ServiceError unless it exits with 0."""
        if key != "stop_command":  # its waiters may yet be told why it was stopped
            self.trouble = f"its {key} was still running"
        try:
            code = await self.setting().run(
                getattr(self.config, key) or ["true"], self.output.feed, pipe
            )
        except OSError as error:
            raise ServiceError(f"its {key} cannot be run: {error.strerror}") from None
        if code:
            raise ServiceError(f"its {key} exited with code {code}")

    async def run_stop_command(self) -> str | None:
        """Why it failed, if it did."""
        try:
            async with asyncio.timeout(LONGEST_STOP_COMMAND):
                await self.run_command("stop_command")
        except (ServiceError, TimeoutError) as error:
            return str(error) or "its stop_command never ended"
        return None

    async def sleep(self) -> None:
        await self.run_command("sleep_command")

    async def wake(self) -> None:
        await self.run_command("wake_command")
        await self._until_ready(time.monotonic(), fresh=False)
        self.asleep = False

    def last_words(self) -> str:
        return f"; {self.output.last_words()}"

    def output_tail(self) -> bytes:
        return self.output.recent

    def ended(self, how: str) -> None:
        if not self._end.done():
            self._end.set_result(how)

    async def _ends_within(self, seconds: float) -> bool:
        return bool((await asyncio.wait([self._end], timeout=seconds))[0])

    async def start(self) -> None:
        began = time.monotonic()
        await self.launch()
        await self._until_ready(began, fresh=True)

    async def _until_ready(self, began: float, *, fresh: bool) -> None:
        while problem := await self.probe_ready(fresh=fresh) or (fresh and await self.stranger()):
            self.trouble = problem
            # Slow starters are asked less often: never so seldom as to add over 2%, or 10 ms.
            taken = time.monotonic() - began
            if await self._ends_within(min(max(min(taken / 20, 0.01), taken / 50, 0.001), 0.25)):
                break
        if self._end.done():
            raise ServiceError(self._end.result())

    async def exited(self) -> str:
        """Meanwhile it watches for a service that lives, but does not answer."""
        failures, unanswered = 0, 0.0
        while not await self._ends_within((self.config.health or _NO_HEALTH).every):
            health = self.config.health
            if self.asleep and (why := await self.died_asleep()):
                return why
            if self.paused or self.asleep:
                continue
            if health is None:
                unanswered = self._notice_hang(unanswered)
                continue
            paused_before = self.paused_seconds(time.monotonic())
            problem = await self._get(health.path or self.config.ready or "/", health.timeout, 400)
            if self.paused_seconds(time.monotonic()) == paused_before and not self.asleep:
                failures = failures + 1 if problem else 0
            if problem and failures:
                log.warning("%s failed a health check: %s", self.name, problem)
            if failures >= health.failures:
                return f"it failed {failures} health checks in a row: {problem}"
        return self._end.result()

    def _notice_hang(self, before: float) -> float:
        """For how long requests have now been waiting, with no answer begun to any of them."""
        answered, self.upstream.answered = self.upstream.answered, False
        seconds = 0.0 if answered else before + _NO_HEALTH.every * self.upstream.awaited
        if before < HANG_SECONDS <= seconds:
            advice = "if it hangs, `health` would restart it"
            log.warning("%s has begun no answer for %g s; %s", self.name, seconds, advice)
        return seconds

    async def why_gone(self, *, broken: bool) -> str | None:
        patience = 0.3 if broken else 0.01  # an exit is seen a little after its close
        if not await self._ends_within(patience):
            problem = await self.probe_port(patience)
            if problem is None and not self._end.done():
                return None
            if not await self._ends_within(1.0):
                return f"it no longer listens: {problem}"
        return self._end.result()

    async def stop(self) -> None:
        try:
            await self.terminate()
        finally:
            self.ended("it was stopped")
            self.output.close()
            self.upstream.close()

    async def probe_ready(self, *, fresh: bool) -> str | None:
        """Why it is not ready, if it is not."""
        if (path := self.config.ready) is None:
            return await self.probe_port(_DROP_SECONDS if fresh else 0.01, silence_is_life=False)
        if not self.trouble.startswith(f"GET {path} answered"):  # that says more, if time runs out
            self.trouble = f"GET {path} got no answer"
        return await self._get(path, _PROBE_SECONDS, 300)

    async def _get(self, path: str, seconds: float, below: int) -> str | None:
        async def ask() -> int:
            async with asyncio.timeout(seconds):
                return (await probe.get(self.upstream, path, self.config.probe_headers))[0]

        try:
            status = await outlast(ask)
        except TimeoutError:
            return f"GET {path} got no answer within {seconds:g} s"
        except OSError as error:
            return self._describe(error)
        return None if status < below else f"GET {path} answered {status}"

    async def probe_port(
        self, patience: float = _DROP_SECONDS, *, silence_is_life: bool = True
    ) -> str | None:
        """What shows that no server is on the port. One whose backlog is full says nothing."""

        async def dial() -> socket.socket:
            near = self.upstream.address.is_loopback
            async with asyncio.timeout(_DROP_SECONDS if near else _PROBE_SECONDS):
                return await self.upstream.dialer.dial(plain=True)

        try:
            with await outlast(dial) as own, suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    loop = asyncio.get_running_loop()
                    if self.accepts_early and not await loop.sock_recv(own, 1):
                        return f"port {self.port} dropped the connection"
        except TimeoutError:
            return None if silence_is_life else f"port {self.port} takes no connection"
        except OSError as error:
            return self._describe(error)
        return None

    def _describe(self, error: OSError) -> str:
        if isinstance(error, ConnectionRefusedError):
            return f"port {self.port} refused the connection"
        return f"port {self.port} dropped the connection ({error})"


_NO_HEALTH = Health(every=_LOOK_SECONDS)
