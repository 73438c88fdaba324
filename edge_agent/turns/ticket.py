"""A request's standing with the scheduler."""

from collections.abc import Callable
from time import monotonic
from typing import Protocol

from edge_agent.services.drivers.base import Driver
from edge_agent.services.journal import advise_silence
from edge_agent.turns.outcomes import Failure, refusal
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica, Request
from slotwise.sharing.routing import Guest, Routing


class Work(Protocol):
    """What a request in service is doing, as only its protocol can tell."""

    def is_work(self) -> bool:
        """Whether a cut would now lose work, and not only a subscription or an idle connection."""

    def describe(self) -> str:
        """A few words that name it to those who wait behind it, such as "a POST"."""


class Ticket:
    def __init__(
        self, replica: Replica, now: float, client: str, routing: Routing | None = None
    ) -> None:
        """With an `routing`, it may be moved to another copy while it is queued."""
        self.request = (
            Request(replica, now, self) if routing is None else Guest(replica, now, self, routing)
        )
        self.came, self.client = now, client
        self.driver: Driver | None = None
        """Set when it is admitted."""
        self.cause: Cause | None = None
        """Set when it is turned away, which may be after it was admitted."""
        self.trouble = ""
        """How its service failed, if that is the cause."""
        self.on_news: Callable[[], None] | None = None
        """Called soon after either is set."""
        self.work: Work | None = None
        """Set while its service has it."""
        self.is_counted = routing is None
        """As an arrival. One that may yet go elsewhere is counted when it no longer can."""
        self.resting = False
        self._unmissed_before = self._frozen_at_rest = 0.0
        self.waited_before = 0.0
        self.sent_elsewhere_at = 0.0
        self.kind = 0
        """If its whole time is to be compared with that of others, a number for those like it."""
        self.cold: float | None = None
        """The further seconds that it takes if its service has stopped since its client's last."""
        self.cold_paid = 0.0
        """How much of that it did take."""

    def admit(self, driver: Driver) -> None:
        request, self.driver = self.request, driver
        self.waited_before += request.admitted - request.arrived - driver.paused_for

    def has_waited(self, seconds: float) -> None:
        """For one that is decided: in all, here and on its way here."""
        self.came = self.request.arrived = monotonic() - seconds
        self.waited_before += seconds - self.waited()

    def set_resting(self, resting: bool) -> None:
        self._unmissed_before, self._frozen_at_rest = self.unmissed, self._frozen()
        self.resting = resting

    @property
    def unmissed(self) -> float:
        """The pauses of its service while it rested, for which nobody waited."""
        since_rest = self._frozen() - self._frozen_at_rest if self.resting else 0.0
        return self._unmissed_before + since_rest

    def tell(self) -> None:
        if self.on_news is not None:
            self.on_news()

    def failure(self, otherwise: str = "") -> Failure:
        """With no cause, the connection failed, as `otherwise` says."""
        spec = self.request.replica.spec
        name = spec.name
        if self.cause is Cause.DRAIN_TIMEOUT and spec.by_connection and self.driver is not None:
            return refusal(name, self.cause, advise_silence(self.driver.config))
        if self.cause is not None:
            return refusal(name, self.cause, self.trouble)
        why = f"the connection to the service failed: {otherwise}"
        return Failure("failed", "crashed", ": ".join(filter(None, (name, why, self.trouble))))

    def waited(self) -> float:
        """The time in the queue, and frozen in a paused service."""
        if self.driver is None:
            until = self.sent_elsewhere_at or monotonic()
            return self.waited_before + until - self.request.arrived
        return self.waited_before + self._frozen() - self.unmissed

    def _frozen(self) -> float:
        if (driver := self.driver) is None:
            return 0.0
        return driver.paused_seconds(monotonic()) if driver.paused_at else driver.paused_for
