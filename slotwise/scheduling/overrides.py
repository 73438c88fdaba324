"""What an operator or a cluster has asked of the scheduler, whatever the indices say."""

from collections.abc import Container

from slotwise.scheduling.phases import UNPLACED
from slotwise.scheduling.services import Replica, Service

_AWAITED_SECONDS = 600.0


class Overrides:
    def __init__(self) -> None:
        self.warming: set[Replica] = set()
        """The replicas that `warm` has asked for, and that are still to be placed."""
        self.warmed: dict[Replica, tuple[float, int]] = {}
        """When each was last warmed, and its service's arrivals by then. The earliest is first."""
        self.cordoned = False
        """Whether the edge is out of its group, and starts nothing that no request waits for."""
        self.held: set[Replica] = set()
        """In a pool, the replicas that could not be stopped now, and so are not evicted."""
        self.changed: set[Replica] = set()
        """Those whose `barred_until` may have changed since peers were last told."""

    def bar(self, service: Service, until: float) -> None:
        """Until then, its requests are refused."""
        service.barred_until = until
        self.changed.update(service.replicas)

    def take_changed(self) -> set[Replica]:
        changed, self.changed = self.changed, set()
        return changed

    def warm(self, replica: Replica, now: float) -> None:
        self.warmed.pop(replica, None)
        self.warmed[replica] = now, replica.service.arrivals
        self.warming.add(replica)

    def awaiting_use(self, among: Container[Replica], now: float) -> list[Replica]:
        """The replicas that were warmed lately, for a request that has not come yet."""
        for replica, (at, arrivals) in list(self.warmed.items()):
            if replica.service.arrivals > arrivals or now > at + _AWAITED_SECONDS:
                del self.warmed[replica]
        return [replica for replica in self.warmed if replica in among]

    def may_prewarm(self, replica: Replica, now: float) -> bool:
        """Whether a replica may start with no request. Not if it failed or was stopped by hand."""
        if self.cordoned or replica.phase not in UNPLACED or now < replica.retry_at:
            return False
        if replica.unloaded or replica.failures or replica.stop_reason or replica.spec.retired:
            return False
        if not replica.spec.max_copies:
            return True
        return replica.number == 1 and not (replica.service.foremost.placed or replica.lacks_permit)
