"""Which of several seats with room a service should take."""

from collections import Counter
from collections.abc import Mapping, Sequence

from slotwise.model import Seat
from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.services import Replica
from slotwise.seating import fits, less

_MOST_TRIES, _MOST_MOVED = 20_000, 100


def by_preference(
    replica: Replica,
    seats: Sequence[Seat],
    spare: dict[str, int],
    ledger: Ledger,
    coming: Mapping[Replica, Seat] | None = None,
) -> list[Seat]:
    """Those of `seats` that fit what is `spare`, the best first. Others are `coming` too.

    The file's own order decides, if it gives one. Otherwise a service keeps away from busy ones,
    then spares the gaps that others need, and then takes the device that it shares with fewest.
    """
    fitting = [seat for seat in seats if fits(seat, spare)]
    if len(fitting) < 2 or replica.spec.seats:
        return fitting
    placed = {**ledger.placed, **(coming or {})}
    unplaced = ledger.kinds - Counter(map(ledger.allowed, (*placed, replica)))

    def drawbacks(seat: Seat) -> tuple[int, ...]:
        left, devices = less(spare, seat), dict(seat).keys()
        beside = [each for each, theirs in placed.items() if devices & dict(theirs).keys()]
        shut_out = sum(not any(fits(each, left) for each in kind) for kind in unplaced)
        busy = sum(each.present > 0 for each in beside)
        return busy, shut_out, len(beside), sum(left[device] for device in devices)

    return sorted(fitting, key=drawbacks)


def packed(replicas: Sequence[Replica], ledger: Ledger) -> dict[Replica, Seat]:
    """Seats in the free room. Each in turn is added if the earlier ones can be moved to fit it."""
    choices = {s: by_preference(s, ledger.seats(s), ledger.free, ledger) for s in replicas}
    chosen: dict[Replica, Seat] = {}
    left, tries = ledger.free, _MOST_TRIES

    def arranged(rest: list[Replica], free: dict[str, int]) -> dict[Replica, Seat] | None:
        nonlocal tries
        if not rest:
            return {}
        for seat in choices[rest[0]]:
            tries -= 1
            others = (
                arranged(rest[1:], less(free, seat)) if tries > 0 and fits(seat, free) else None
            )
            if others is not None:
                return {rest[0]: seat} | others
        return None

    for replica in replicas:
        if seats := by_preference(replica, choices[replica], left, ledger, chosen):
            chosen[replica], left = seats[0], less(left, seats[0])
        elif choices[replica] and len(chosen) < _MOST_MOVED and len(left) > 1:
            chosen = arranged([replica, *chosen], ledger.free) or chosen
            left = less(ledger.free, *chosen.values())
    return {replica: chosen[replica] for replica in replicas if replica in chosen}
