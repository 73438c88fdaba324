"""What a protocol gives to admission, and what it is given."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

from edge_agent.endpoints.endpoint import Endpoint
from edge_agent.http.upstream import Upstream
from slotwise.config.service import ServiceConfig
from slotwise.refusals import Refusal
from slotwise.sharing.affinity import Client
from slotwise.sharing.routing import Intent

__all__ = ["Carrier", "Client", "Emulator", "Intent", "Presence", "Remote"]


class Presence(NamedTuple):
    """How a service stands on this edge, by the replica that is best able to serve."""

    phase: str
    is_running: bool
    is_placed: bool
    has_failed: bool
    endpoint: Endpoint | None
    """While it is up, and is not being replaced."""


class Remote(NamedTuple):
    """A peer that has granted a lease."""

    upstream: Upstream
    token: str
    served_name: str | None


class Emulator(Protocol):
    name: str

    async def deliver(self, seconds: float | None) -> float: ...


class Carrier(ABC):
    """A protocol's side of a lease. It moves the bytes, and tells `Lease.ended` how that went.

    After `wait`, it is told to `serve`, and perhaps both again if its replica was not reached.
    `close` is always the last call.
    """

    protocols: tuple[str, ...]
    """Those of the services that can take its request."""

    def wait(self) -> None:  # noqa: B027 - optional
        """It is to hold its request, and to call `Lease.cancel` if its client leaves."""

    @abstractmethod
    def serve(self, endpoint: Endpoint, config: ServiceConfig) -> None:
        """It calls `Lease.reached` once anything may have been sent, and then `Lease.answered`."""

    @abstractmethod
    def close(self, refusal: Refusal | None, *, whole: bool) -> None:
        """The lease is over and counted. It stops, and tells its client."""

    @abstractmethod
    def is_work(self) -> bool:
        """Whether a cut would now lose work, and not only a subscription or an idle connection."""

    @abstractmethod
    def describe(self) -> str:
        """A few words that name its request to those who wait behind it, such as "a POST"."""

    def status(self, refusal: Refusal | None) -> int:
        """For the access log, in HTTP's numbers."""
        return 0

    # A protocol need have none of these. Each says whether it could.

    def emulate(self, emulator: Emulator) -> bool:
        return False

    def forward(self, remote: Remote) -> bool:
        return False

    def go_to_origin(self) -> bool:
        return False

    def is_client_behind(self) -> bool:
        """Whether some of the answer waits only for a slow client to read it."""
        return False
