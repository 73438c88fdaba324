"""Who must go when what is placed no longer fits: a capacity has fallen, or a service has grown."""

from collections.abc import Sequence

from slotwise.scheduling.ledger import Ledger
from slotwise.scheduling.phases import COMING, STOPPING
from slotwise.scheduling.services import Service
from slotwise.seating import fits, less


def crowded_out(ledger: Ledger) -> list[Service]:
    """Of those that are not outdated already. Otherwise the least recently used go first."""
    holding = [s for s in ledger.placed if s.phase is not STOPPING]
    staying = sorted((s for s in holding if not s.outdated), key=_precedence)
    # Memory is wanted now, and what drains keeps its own meanwhile. So the idle go for that too.
    idle = [s for s in staying if s.spec.metered and not (s.present or s.spec.pinned)]
    going = _surplus(ledger, idle, [s for s in holding if s.serving or not s.outdated])
    staying = [s for s in staying if s not in going]
    return going + _surplus(ledger, staying, staying)


def _precedence(service: Service) -> tuple[bool, bool, bool, float]:
    """To call off a start frees its memory at once, and costs no request."""
    is_busy = service.spec.metered and service.present > 0
    return service.spec.pinned, is_busy, is_busy and service.phase not in COMING, service.last_end


def _surplus(ledger: Ledger, ordered: Sequence[Service], among: Sequence[Service]) -> list[Service]:
    """The first that must go if the rest are to fit, less any that later ones make needless."""
    seats, going = ledger.placed, []
    left = less(dict.fromkeys(ledger.free, 0) | ledger.capacity, *map(seats.__getitem__, among))
    for service in ordered:
        if any(left[device] < 0 for device, _ in seats[service]):
            going.append(service)
            for device, amount in seats[service]:
                left[device] += amount
    for service in going[::-1]:
        if fits(seats[service], left):
            going.remove(service)
            left = less(left, seats[service])
    return going
