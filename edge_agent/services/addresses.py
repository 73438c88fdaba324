"""Tells whether a service that is only an address is down."""

from slotwise.scheduling.services import Replica


def is_down(replica: Replica) -> bool:
    """Whether the replica is always there, and has not answered since it last failed.

    Its requests are still sent, so that each fails at once, or shows that it is back.
    """
    return replica.failures > 0 and replica.spec.allocs == ((),)
