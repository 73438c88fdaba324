"""How long a request may wait for a slot, where the edge file does not say.

A fixed limit forces a swap that often, whatever it costs. So the default grows with that cost.
"""

from collections.abc import Callable, Iterable

from slotwise.scheduling.services import Service

_ROUND_TRIPS = 5.0
_SHARE_OF_TIMEOUT = 0.5  # the rest of queue_timeout is for the drain and the start


def max_wait_of(
    waiter: Service, placed: Iterable[Service], start_time: Callable[[Service], float]
) -> float:
    spec = waiter.spec
    if not spec.max_wait_grows:
        return spec.max_wait

    def cost(service: Service) -> float:
        if service.spec.pauses:
            return 0.0
        if service.spec.sleeps and service.wakes:
            return service.wake_seconds / service.wakes + service.eviction_loss
        return start_time(service) + service.eviction_loss

    dearest = max((cost(each) for each in placed if not each.spec.pinned), default=0.0)
    grown = _ROUND_TRIPS * (cost(waiter) + dearest)
    return max(spec.max_wait, min(grown, _SHARE_OF_TIMEOUT * spec.queue_timeout))
