"""The rules of a drain that lasts: whom it lets in meanwhile, and whom it cuts off.

Work runs to its end, unless the file gives a drain_timeout. Subscriptions and idle connections give
way at the drain's deadline. So does a connection that asks something new after it, which would
otherwise keep the drain going for ever.

Newcomers are let in where their waiting would help nobody. An open connection may depend on one, as
a database's query does on its cancellation. And a replica that is only to be restarted has no
waiter but them. They come in only while a request from before the drain is still there, so they
cannot keep the drain going among themselves.
"""

from slotwise.scheduling.services import Replica

_USUAL = 0.1  # of max_wait: a drain that takes no longer stays closed
_LAST = 0.1  # of drain_timeout: it is closed again, so that newcomers can end before a cut of work


def opens_at(draining: Replica) -> float:
    return draining.since + _USUAL * draining.spec.max_wait


def deadline(draining: Replica) -> float:
    return draining.since + draining.spec.drain_timeout


def may_open(draining: Replica) -> bool:
    return draining.spec.by_connection or draining.stop_reason is not None


def is_open(draining: Replica, now: float) -> bool:
    spec, began = draining.spec, draining.since
    if not may_open(draining) or now < opens_at(draining):
        return False
    older = [request for request in draining.serving if request.admitted <= began]
    # Work on a request ends by itself, and then the newcomers get the service as it is meant to be.
    if not older or (not spec.by_connection and any(request.is_work for request in older)):
        return False
    if spec.cuts_work:
        return now < deadline(draining) - _LAST * spec.drain_timeout
    return takes_questions(draining, now)


def takes_questions(draining: Replica, now: float) -> bool:
    """Whether new work is let in: until the deadline, or while earlier work delays it anyway."""
    due = deadline(draining)
    return now < due or any(request.work_since <= due for request in draining.serving)


def may_be_cut(draining: Replica) -> bool:
    """Whether what is still in service at the deadline gives way."""
    return draining.spec.cuts_work or not any(request.is_work for request in draining.serving)
