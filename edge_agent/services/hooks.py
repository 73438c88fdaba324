"""The steps that other parts add to each start, wake, stop and sleep of a replica."""

from edge_agent.services.drivers.base import Driver, ServiceError
from slotwise.scheduling.actions import Action
from slotwise.scheduling.services import Replica


class StartAgain(ServiceError):
    """From `after_start`: this run is unfit, but another will do, so its requests go on waiting."""


class Hook:
    """A hook overrides the steps that it needs. Each `action` has the replica, verb and reason.

    A wake counts as a start, and a sleep as a stop. Starts run the hooks in the order in which they
    were added, and stops in reverse. A start that fails is followed by a stop.
    """

    def before_start(self, action: Action, driver: Driver) -> None:
        """The replica has its allocation, and the driver is about to begin."""

    async def after_start(self, action: Action, driver: Driver) -> None:
        """The service is ready. No request is let in until this returns."""

    def on_running(self, action: Action, driver: Driver) -> None:
        """The scheduler has begun to let requests in."""

    async def before_stop(self, action: Action, driver: Driver) -> None:
        """The drain is over, and the service is still there unless the reason is a failure."""

    async def after_stop(self, action: Action, driver: Driver) -> None:
        """The service is gone or asleep. Its allocation is held until this returns."""

    def on_stopped(self, action: Action) -> None:
        """The scheduler has freed the allocation. A sleep does not come to this."""

    def explain(self, replica: Replica, driver: Driver, why: str) -> tuple[str, bool]:
        """Adds to why a run failed, and says whether it would start with more room."""
        return why, False
