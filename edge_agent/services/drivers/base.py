"""What every driver does. A driver is one run of one service, from its start to its stop."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from slotwise.config.service import ServiceConfig
from slotwise.errors import SlotwiseError


class ServiceError(SlotwiseError):
    """A service could not be started, paused, resumed, put to sleep or woken."""


class Driver(ABC):
    def __init__(self, name: str, config: ServiceConfig, devices: str) -> None:
        self.name, self.config, self.devices = name, config, devices
        self.asleep = False
        """From the beginning of a sleep to the end of the wake."""
        self.last_error = "no probe has been answered"
        """What keeps it from being ready, or how it failed. Clients are told, so never output."""
        self.paused_for, self.paused_at = 0.0, 0.0
        """The length of the pauses that are over, and when the present one began, if any."""
        self.is_saving = False
        """Its stop has been given more time, because it is still writing."""
        self.on_note: Callable[[str], None] = lambda note: None
        """Takes what `status` is to say of it, or an empty text once there is nothing to say."""

    def reconfigure(self, config: ServiceConfig) -> None:
        """Takes the keys of a reload that needs no restart."""
        self.config = config

    @abstractmethod
    async def start(self) -> None:
        """Returns when the service is ready. It may be cancelled; `stop` is called either way."""

    @abstractmethod
    async def exited(self) -> str:
        """Waits for the service to end by itself, and says how it did."""

    @abstractmethod
    async def stop(self) -> None:
        """Returns when nothing of the service is left."""

    @abstractmethod
    async def sleep(self) -> None:
        """Returns when it has given up its capacity."""

    @abstractmethod
    async def wake(self) -> None:
        """Returns when it is ready again, and no longer `asleep`."""

    async def why_gone(self, *, broken: bool) -> str | None:
        """After an answer that broke, or that ended at the close. None if it is still there."""
        return None

    def lost_a_worker(self) -> str | None:
        """After an answer that ended at the close: what shows that it may not be whole."""
        return None

    def shows_work(self) -> bool:
        """Whether the service shows that it is working for a client to which it has spoken last."""
        return False

    def last_words(self) -> str:
        """What to add to the trouble, for the operator alone."""
        return ""

    def output_tail(self) -> bytes:
        return b""

    def processes(self) -> list[int]:
        """None if they are out of sight. It may be called in any thread."""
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
        """It stands still during a pause."""
        return (self.paused_at or time.monotonic()) - self.paused_for

    def paused_seconds(self, now: float) -> float:
        """In all, since the start."""
        return self.paused_for + (now - self.paused_at if self.paused_at else 0.0)
