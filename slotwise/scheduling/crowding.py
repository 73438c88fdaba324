"""Who must go when what is placed no longer fits: a capacity has fallen, or a service has grown."""

from collections.abc import Sequence

from slotwise.allocations import fits, less
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.lifecycle import Lifecycle
from slotwise.scheduling.phases import COMING, STOPPING
from slotwise.scheduling.services import Replica


def displace_surplus(lifecycle: Lifecycle, now: float) -> None:
    """Marks the replicas to stop that are where they may not be, and then those that do not fit."""
    for replica in lifecycle.ledger.misplaced():
        for_memory = replica.spec.metered and not replica.stop_reason
        lifecycle.displace(replica, now, for_memory=for_memory)
    for replica in _crowded_out(lifecycle.ledger):
        lifecycle.displace(replica, now, for_memory=replica.spec.metered)


def _crowded_out(ledger: Ledger) -> list[Replica]:
    """The replicas to stop, besides any with a stop_reason. The least recently used go first."""
    holding = [s for s in ledger.placed if s.phase is not STOPPING]
    staying = sorted((s for s in holding if not s.stop_reason), key=_precedence)
    # Memory is wanted now, and what drains keeps its own meanwhile. So the idle go for that too.
    idle = [s for s in staying if s.spec.metered and not (s.present or s.spec.pinned)]
    going = _surplus(ledger, idle, [s for s in holding if s.serving or not s.stop_reason])
    staying = [s for s in staying if s not in going]
    return going + _surplus(ledger, staying, staying)


def _precedence(replica: Replica) -> tuple[bool, bool, bool, float]:
    """The order of stopping. Cancelling a start frees memory at once, and cuts no request."""
    is_busy = replica.spec.metered and replica.present > 0
    return replica.spec.pinned, is_busy, is_busy and replica.phase not in COMING, replica.last_end


def _surplus(ledger: Ledger, ordered: Sequence[Replica], among: Sequence[Replica]) -> list[Replica]:
    """The first of `ordered` that must go if `among` is to fit, less any that need not."""
    allocs, going = ledger.placed, []
    left = less(dict.fromkeys(ledger.free, 0) | ledger.capacity, *map(allocs.__getitem__, among))
    for replica in ordered:
        if any(left[device] < 0 for device, _ in allocs[replica]):
            going.append(replica)
            for device, amount in allocs[replica]:
                left[device] += amount
    for replica in going[::-1]:
        if fits(allocs[replica], left):
            going.remove(replica)
            left = less(left, allocs[replica])
    return going
