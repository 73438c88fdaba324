"""Which of several allocations that fit a replica should take."""

from collections import Counter
from collections.abc import Mapping, Sequence

from slotwise.allocations import fits, less
from slotwise.model import Allocation
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.services import Replica

_MOST_TRIES, _MOST_MOVED = 20_000, 100


def by_preference(
    replica: Replica,
    allocs: Sequence[Allocation],
    available: dict[str, int],
    ledger: Ledger,
    coming: Mapping[Replica, Allocation] | None = None,
) -> list[Allocation]:
    """Those of `allocs` that fit what is `available`, the best first. Others are `coming` too.

    The file's own order decides, if it gives one. Otherwise a replica keeps away from busy ones,
    then leaves the gaps that others need, and then takes the device that it shares with fewest.
    """
    fitting = [alloc for alloc in allocs if fits(alloc, available)]
    if len(fitting) < 2 or replica.spec.allocs:
        return fitting
    placed = {**ledger.placed, **(coming or {})}
    unplaced = ledger.kinds - Counter(map(ledger.allowed, (*placed, replica)))

    def drawbacks(alloc: Allocation) -> tuple[int, ...]:
        left, devices = less(available, alloc), dict(alloc).keys()
        beside = [each for each, theirs in placed.items() if devices & dict(theirs).keys()]
        shut_out = sum(not any(fits(each, left) for each in kind) for kind in unplaced)
        busy = sum(each.present > 0 for each in beside)
        return busy, shut_out, len(beside), sum(left[device] for device in devices)

    return sorted(fitting, key=drawbacks)


def packed(replicas: Sequence[Replica], ledger: Ledger) -> dict[Replica, Allocation]:
    """Allocates the free room to replicas in turn, moving earlier ones if that makes one fit."""
    choices = {s: by_preference(s, ledger.allocs(s), ledger.free, ledger) for s in replicas}
    chosen: dict[Replica, Allocation] = {}
    left, tries = ledger.free, _MOST_TRIES

    def arranged(rest: list[Replica], free: dict[str, int]) -> dict[Replica, Allocation] | None:
        nonlocal tries
        if not rest:
            return {}
        for alloc in choices[rest[0]]:
            tries -= 1
            others = (
                arranged(rest[1:], less(free, alloc)) if tries > 0 and fits(alloc, free) else None
            )
            if others is not None:
                return {rest[0]: alloc} | others
        return None

    for replica in replicas:
        if allocs := by_preference(replica, choices[replica], left, ledger, chosen):
            chosen[replica], left = allocs[0], less(left, allocs[0])
        elif choices[replica] and len(chosen) < _MOST_MOVED and len(left) > 1:
            chosen = arranged([replica, *chosen], ledger.free) or chosen
            left = less(ledger.free, *chosen.values())
    return {replica: chosen[replica] for replica in replicas if replica in chosen}
