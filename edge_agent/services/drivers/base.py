"""What every driver does. A driver is one run of one service, from its start to its stop."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NoReturn

from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.services.drivers.output import Output, Scrollback
from slotwise.config.service import ServiceConfig
from slotwise.errors import SlotwiseError
from slotwise.scheduling.actions import Reason
from slotwise.scheduling.services import Replica

CANNOT_RUN_CODES = (126, 127)
"""What a shell exits with for a program that is not executable, or not there."""


class ServiceError(SlotwiseError):
    """A service has exited, or could not be started, paused, resumed, put to sleep or woken."""

    def __init__(self, message: str, exit_code: int | None = None) -> None:
        """The `exit_code` is that of the process which failed, and negative for a signal."""
        super().__init__(message)
        self.is_crash = exit_code not in (None, 0, *CANNOT_RUN_CODES)
        """Whether a program ran and then failed, so that a second try could go better."""


@dataclass(frozen=True, slots=True)
class RunContext:
    """What a driver is given for its run."""

    name: str
    config: ServiceConfig
    devices: str = ""
    reason: Reason | None = None
    scrollback: Scrollback = field(default_factory=Scrollback)
    note: Callable[[str], None] = lambda _: None
    """Sets what `status` says of the service. An empty text clears it."""
    replica: Replica | None = None


class Driver(ABC):
    endpoint: Endpoint | None = None
    """Where the service listens, unless it has no server."""
    output: Output | None = None

    def __init__(self, context: RunContext) -> None:
        self.name, self.config, self.devices = context.name, context.config, context.devices
        self.note = context.note
        self.variables: dict[str, str] = {}
        """What a hook has added, before the start, to those of the service's commands."""
        self.asleep = False
        """True from the beginning of a sleep to the end of the wake."""
        self.last_error = "no probe has been answered"
        """Why the service is not ready, or how it failed. Clients see this, so it has no output."""
        self.paused_for, self.paused_at = 0.0, 0.0
        """The length of the pauses that are over, and when the present one began, if any."""
        self.is_saving = False
        """Whether the stop has been given more time, because the service is still writing."""

    def reconfigure(self, config: ServiceConfig) -> None:
        """Takes the keys of a reload that needs no restart."""
        self.config = config

    @abstractmethod
    async def start(self) -> None:
        """Returns when the service is ready. It may be cancelled; `stop` is called either way."""

    async def watch(self, replica: Replica) -> NoReturn:
        """Watches the running service, and raises ServiceError when it exits or is unhealthy."""
        raise await asyncio.Future[ServiceError]()  # by default it never does

    @abstractmethod
    async def stop(self) -> None:
        """Returns when nothing of the service is left."""

    async def sleep(self) -> None:  # noqa: B027 - an emulated service has nothing to do
        """Returns when the service has given up its capacity."""

    @abstractmethod
    async def wake(self) -> None:
        """Returns when the service is ready again, and no longer `asleep`."""

    async def why_gone(self, *, broken: bool) -> str | None:
        """Why the service is gone, or None. Ask after an answer broke, or ended at the close."""
        return None

    def lost_a_worker(self) -> str | None:
        """How a worker has just died, if one has: an answer that ended then may be cut short."""
        return None

    def shows_work(self) -> bool:
        """Whether the service shows that it is working for a client to which it has spoken last."""
        return False

    def last_words(self) -> str:
        """The service's last output, to add to `last_error` in the log but not for clients."""
        return ""

    async def run_busy_command(self) -> int:
        """The exit code of the service's `busy_command`: 0 while it has work. Raises OSError."""
        return 1

    def processes(self) -> list[int]:
        """The ids of the service's processes, if they are visible. Any thread may call this."""
        return []

    def pause(self) -> None:
        self.paused_at = time.monotonic()

    def resume(self) -> None:
        self.paused_for = self.paused_seconds(time.monotonic())
        self.paused_at = 0.0

    async def settle(self) -> None:  # noqa: B027 - only slow pauses need it
        """Waits until the last `pause` or `resume` has taken effect."""

    @property
    def paused(self) -> bool:
        return bool(self.paused_at)

    def clock(self) -> float:
        """The time on a clock that stands still while the service is paused."""
        return (self.paused_at or time.monotonic()) - self.paused_for

    def paused_seconds(self, now: float) -> float:
        """How long the service has been paused in all, since its start."""
        return self.paused_for + (now - self.paused_at if self.paused_at else 0.0)
