"""What all real services share: their commands, their readiness and health, and their output."""

import asyncio
import logging
import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn
from urllib.parse import quote

from edge_agent.endpoints.endpoint import DROP_SECONDS, PROBE_SECONDS, Endpoint, shown
from edge_agent.endpoints.problems import BadStatus, Unanswered, Unrunnable
from edge_agent.services.drivers.base import CANNOT_RUN_CODES, Driver, RunContext, ServiceError
from edge_agent.services.drivers.commands import CommandRunner
from edge_agent.services.drivers.grace import LONGEST_SAVE
from edge_agent.services.drivers.inspection import Statements, Workers
from edge_agent.services.drivers.long_work import LongWork
from edge_agent.services.drivers.output import Output, OutputPipe
from edge_agent.services.drivers.warden import LONGEST_STOP_COMMAND
from slotwise.config.known_servers import is_postgresql
from slotwise.config.service import Health, ServiceConfig
from slotwise.config.values import Address
from slotwise.scheduling.services import Replica

log = logging.getLogger(__name__)

_COMMAND_SECONDS = 30.0
_TRIAL_SECONDS = 1.0
_NO_HEALTH = Health(every=5.0)
_LONGEST_COMPLAINT = 200
HANG_SECONDS = 60.0
GLANCE_SECONDS = 0.05


class ServedDriver(Driver):
    endpoint: Endpoint
    output: Output

    def __init__(self, context: RunContext, *, accepts_early: bool = True) -> None:
        """With `accepts_early`, a port proxy may accept connections while the service is not up."""
        super().__init__(context)
        self.accepts_early = accepts_early
        self.use_port(0)
        self.output = Output(self.name, context.scrollback)
        self.output.hide(_probe_queries(self.config))
        self._seen_at, self._workers = 0.0, Workers()
        self._statements = Statements(self.processes) if is_postgresql(self.config) else None
        self._complaint = ""
        self._end: asyncio.Future[ServiceError] = asyncio.get_running_loop().create_future()

    def reconfigure(self, config: ServiceConfig) -> None:
        super().reconfigure(config)
        self.output.hide(_probe_queries(config))

    def use_port(self, port: int, host: str = "127.0.0.1") -> None:
        """Points the endpoint at this port, unless the service has an `address`."""
        url = self.config.address or f"http://{Address(host, port)}"
        self.endpoint = Endpoint(url, accepts_early=self.accepts_early)
        self.upstream, self.port = self.endpoint.upstream, self.endpoint.address.port

    async def launch(self) -> None:
        """Begins the start. It calls `use_port` if it picks one, and `ended` at the exit."""

    @abstractmethod
    async def terminate(self) -> None: ...

    async def stranger(self) -> str | None:
        """Why the program that answers on the port is not the service, or None if it is."""
        return None

    async def check_sleeper(self) -> None:
        """Raises ServiceError if the service died asleep, for a driver that is not told so."""

    def runner(self) -> CommandRunner:
        variables = self.variables | {"PORT": str(self.port)}
        if self.devices and "DEVICE" not in self.config.env:
            variables["DEVICE"] = self.devices
        return CommandRunner(self.config, variables)

    async def run_command(self, key: str, pipe: OutputPipe | None = None) -> None:
        """Runs the command under this key. Raises ServiceError unless it exits with 0."""
        if key != "stop_command":  # its waiters may yet be told why it was stopped
            self.last_error = f"its {key} was still running"
        if code := await self._run(key, self.output.feed, pipe):
            raise ServiceError(f"its {key} exited with code {code}", code)

    async def _run(
        self, key: str, on_output: Callable[[bytes], None], pipe: OutputPipe | None = None
    ) -> int:
        command = getattr(self.config, key) or ["true"]
        try:
            return await self.runner().run(command, on_output, pipe)
        except OSError as error:
            why = f"{error.strerror}: {command[0]!r}"
            raise ServiceError(f"its {key} cannot be run: {why}") from None

    async def run_busy_command(self) -> int:
        command = self.config.busy_command
        return await self.runner().run(command, lambda _: None) if command else 1

    async def run_stop_command(self) -> str | None:
        """Runs the stop_command, and returns why it failed, or None."""
        try:
            async with asyncio.timeout(LONGEST_STOP_COMMAND):
                await self.run_command("stop_command")
        except (ServiceError, TimeoutError) as error:
            return str(error) or "its stop_command never ended"
        return None

    @property
    def has_fixed_stop_timeout(self) -> bool:
        """Whether the file gives a stop_timeout, which binds even a service that is writing."""
        return "stop_timeout" in self.config.model_fields_set

    def tell_of_saving(self) -> None:
        self.is_saving = True
        most = f"up to {LONGEST_SAVE / 60:g} minutes"
        log.info("%s is still writing, so it is given %s to stop", self.name, most)
        self.note(f"still writing, so it is given {most} to stop")

    def tell_of_kill(self) -> None:
        why = "did not stop within stop_timeout"
        if self.is_saving:
            why = "has had its time to write and has not exited"
        log.warning("%s %s, so it is killed", self.name, why)

    async def sleep(self) -> None:
        await self.run_command("sleep_command")

    async def wake(self) -> None:
        await self.run_command("wake_command")
        await self._until_ready(time.monotonic(), fresh=False)
        self.asleep = False

    def last_words(self) -> str:
        complaint = self._complaint and f"; its ready_command said: {self._complaint}"
        return f"; {self.output.last_words()}{complaint}"

    def ended(self, error: ServiceError) -> None:
        if not self._end.done():
            self._end.set_result(error)

    async def _ends_within(self, seconds: float) -> bool:
        return bool((await asyncio.wait([self._end], timeout=seconds))[0])

    async def start(self) -> None:
        began = time.monotonic()
        await self.launch()
        await self._until_ready(began, fresh=True)
        await self._try_busy_command()

    async def _try_busy_command(self) -> None:
        """A service whose work could never be seen is refused before it has accepted any."""
        if self.config.busy_command is not None:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TRIAL_SECONDS):
                    if await self._run("busy_command", lambda _: None) in CANNOT_RUN_CODES:
                        why = "the shell finds no such program, or may not run it"
                        raise ServiceError(f"its busy_command cannot be run: {why}")

    async def _until_ready(self, began: float, *, fresh: bool) -> None:
        while problem := await self.probe_ready(fresh=fresh):
            self.last_error = problem
            if isinstance(problem, Unrunnable):
                raise ServiceError(problem)
            # Slow starters are asked less often: never so seldom as to add over 2%, or 10 ms.
            taken = time.monotonic() - began
            if await self._ends_within(min(max(min(taken / 20, 0.01), taken / 50, 0.001), 0.25)):
                break
        if self._end.done():
            raise self._end.result()

    async def watch(self, replica: Replica) -> NoReturn:
        failures, unanswered, long_work = 0, 0.0, LongWork(replica)
        while not await self._ends_within((self.config.health or _NO_HEALTH).every):
            health = self.config.health
            if self.asleep:
                await self.check_sleeper()
            if self.paused or self.asleep:
                continue
            if health is None:
                unanswered = self._notice_hang(unanswered)
                continue
            paused_before = self.paused_seconds(time.monotonic())
            problem = await self.probe_health(health)
            if "timeout" not in health.model_fields_set and long_work.excuses(problem):
                continue
            if self.paused_seconds(time.monotonic()) == paused_before and not self.asleep:
                failures = failures + 1 if problem else 0
            if problem and failures:
                log.warning("%s failed a health check: %s", self.name, problem)
            if failures >= health.failures:
                raise ServiceError(f"it failed {failures} health checks in a row: {problem}")
        raise self._end.result()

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
        halfway = time.monotonic() + patience / 2
        if not await self._ends_within(patience):
            if self._seen_at > halfway:  # many connections may end at once, and share a probe
                return None
            began, problem = time.monotonic(), await self.endpoint.probe_port(patience)
            if problem is None and not self._end.done():
                self._seen_at = max(self._seen_at, began)
                return None
            if not await self._ends_within(1.0):
                return f"it no longer listens: {problem}"
        return str(self._end.result())

    def shows_work(self) -> bool:
        return self._statements is not None and self._statements.is_any_running()

    def lost_a_worker(self) -> str | None:
        return self._workers.recent_death(self.processes()) if self.config.is_http else None

    async def stop(self) -> None:
        try:
            await self.terminate()
        finally:
            if self.is_saving:
                self.note("")
            self.ended(ServiceError("it was stopped"))
            self.output.close()
            await self.endpoint.close()

    async def probe_ready(self, *, fresh: bool) -> str | None:
        """Why the service is not ready, or None. It is `fresh` if it has just been launched."""
        config = self.config
        if (path := config.ready) is not None:
            if not isinstance(self.last_error, BadStatus):  # that says more
                self.last_error = f"GET {shown(path)} got no answer"
            problem = await self.endpoint.probe_path(path, config.probe_headers, PROBE_SECONDS, 300)
        else:
            patience = DROP_SECONDS if fresh else 0.01
            problem = await self.endpoint.probe_port(patience, silence_is_life=False)
        if problem := problem or (await self.stranger() if fresh else None):
            return problem
        if config.ready_command:
            return await self._ask_command(_COMMAND_SECONDS)
        if config.protocol == "grpc":
            service = config.health.service if config.health else ""
            return await self.endpoint.channel.check(service, config.probe_headers, PROBE_SECONDS)
        return None

    async def probe_health(self, health: Health) -> str | None:
        config, headers = self.config, self.config.probe_headers
        if config.ready_command and not (health.path or health.service):
            return await self._ask_command(health.timeout)
        if config.protocol == "grpc":
            return await self.endpoint.channel.check(health.service, headers, health.timeout)
        if config.is_http:
            path = health.path or config.ready or "/"
            return await self.endpoint.probe_path(path, headers, health.timeout, 400)
        return await self.endpoint.probe_port(silence_is_life=False)

    async def _ask_command(self, seconds: float) -> str | None:
        """Runs the ready_command. Its output would fill the log, so only a failure's is kept."""
        said = bytearray()

        def hear(data: bytes) -> None:
            said[:] = (said + data)[-_LONGEST_COMPLAINT:]

        try:
            async with asyncio.timeout(seconds):
                code = await self._run("ready_command", hear)
        except TimeoutError:
            return Unanswered(f"its ready_command did not end within {seconds:g} s")
        except ServiceError as error:
            return Unrunnable(error)
        self._complaint = " ".join(said.decode(errors="replace").split()) if code else ""
        return f"its ready_command exited with code {code}" if code else None


def _probe_queries(config: ServiceConfig) -> list[str]:
    """The probes' queries, which may hold a token that a server would write in its log."""
    paths = filter(None, (config.ready, config.health.path if config.health else None))
    queries = [query for path in paths if (query := path.removeprefix(shown(path)))[1:]]
    return [*queries, *(quote(query, "/?&=%:") for query in queries)]
