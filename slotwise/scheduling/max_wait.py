"""How long a request may wait for a slot, where the edge file does not say.

A fixed limit forces a swap that often, whatever it costs. So the default grows with that cost.
"""

from collections.abc import Callable, Iterable

from slotwise.scheduling.services import Replica

_ROUND_TRIPS = 5.0
_SHARE_OF_TIMEOUT = 0.5  # the rest of queue_timeout is for the drain and the start


def max_wait_of(
    waiter: Replica, placed: Iterable[Replica], start_time: Callable[[Replica], float]
) -> float:
    spec = waiter.spec
    if not spec.max_wait_grows:
        return spec.max_wait

    def cost(replica: Replica) -> float:
        if replica.spec.pauses:
            return 0.0
        if replica.spec.sleeps and replica.wakes:
            return replica.wake_seconds / replica.wakes + replica.eviction_loss
        return start_time(replica) + replica.eviction_loss

    dearest = max((cost(each) for each in placed if not each.spec.pinned), default=0.0)
    grown = _ROUND_TRIPS * (cost(waiter) + dearest)
    return max(spec.max_wait, min(grown, _SHARE_OF_TIMEOUT * spec.queue_timeout))
