"""What every driver does. A driver is one run of one service, from its start to its stop."""

import time
from abc import ABC, abstractmethod

from slotwise.config.edge import ServiceConfig
from slotwise.errors import SlotwiseError


class ServiceError(SlotwiseError):
    """A service could not be started, paused or resumed."""


class Driver(ABC):
    def __init__(self, name: str, config: ServiceConfig) -> None:
        self.name, self.config = name, config
        self.probe_saw = "nothing yet"
        """The last thing that kept the service from counting as ready."""
        self._paused_for, self._paused_at = 0.0, 0.0

    @abstractmethod
    async def start(self) -> None:
        """Returns when the service is ready. It may be cancelled; `stop` is called either way."""

    @abstractmethod
    async def exited(self) -> str:
        """Waits for the service to end by itself, and says how it did."""

    @abstractmethod
    async def stop(self) -> None:
        """Returns when nothing of the service is left."""

    def pause(self) -> None:
        self._paused_at = time.monotonic()

    def resume(self) -> None:
        self._paused_for = self.paused_seconds(time.monotonic())
        self._paused_at = 0.0

    async def settle(self) -> None:  # noqa: B027 - only slow pauses need it
        """Waits until the last `pause` or `resume` has taken effect."""

    @property
    def paused(self) -> bool:
        return bool(self._paused_at)

    def paused_seconds(self, now: float) -> float:
        """In all, since the start."""
        return self._paused_for + (now - self._paused_at if self._paused_at else 0.0)
