"""Brings the ledger into line with where a cluster has put a pool's replicas."""

from collections.abc import Mapping

from slotwise.allocations import fits
from slotwise.model import Allocation
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.phases import STARTING, STOPPED
from slotwise.scheduling.services import Replica


def follow_cluster(lifecycle: Lifecycle, seen: Mapping[Replica, Allocation], now: float) -> None:
    """Each replica that is `seen` takes that allocation, and is taken over if it was stopped.

    The starts that have no node yet then take what is left, or else wait for room again.
    """
    ledger = lifecycle.ledger
    unseen = {
        s: alloc for s, alloc in ledger.placed.items() if s.phase is STARTING and s not in seen
    }
    for replica in unseen:
        ledger.move(replica, ())
    for replica, alloc in seen.items():
        if replica.phase is STOPPED:
            replica.was_found = True
            lifecycle.place(replica, alloc, Cause.FOUND, now)
        elif replica.alloc != alloc:
            ledger.move(replica, alloc)
    for replica, guess in unseen.items():
        fitting = [each for each in ledger.allowed(replica) if fits(each, ledger.free)]
        if fitting:
            ledger.move(replica, guess if guess in fitting else fitting[0])
        else:
            lifecycle.start_again(replica, Cause.ROOM_TAKEN, now)
