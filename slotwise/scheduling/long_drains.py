"""A drain that a lasting connection holds up takes newcomers meanwhile.

That connection may be waiting for one of them, as a database's query is for its cancellation. They
come in only while one from before the drain is open, so they cannot keep it going among themselves.
"""

from slotwise.scheduling.services import Service

_USUAL = 0.1  # of max_wait: a drain that takes no longer stays closed
_LAST = 0.1  # of drain_timeout: it is closed again, so that newcomers can end before the cut


def opens_at(draining: Service) -> float:
    return draining.since + _USUAL * draining.spec.max_wait


def is_open(draining: Service, now: float) -> bool:
    spec, began = draining.spec, draining.since
    return (
        spec.by_connection
        and not draining.outdated
        and opens_at(draining) <= now < began + (1 - _LAST) * spec.drain_timeout
        and any(request.admitted <= began for request in draining.serving)
    )
