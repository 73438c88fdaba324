"""What the runtime asks of whoever holds a lease."""

from typing import Protocol

from slotwise.scheduling.services import Request


class Holder(Protocol):
    def follow(self) -> None:
        """Its lease has been granted, refused or cut off."""

    def is_work(self) -> bool:
        """Whether a cut would now lose work, and not only a subscription or an idle connection."""

    def describe(self) -> str:
        """A few words that name its request to those who wait behind it, such as "a POST"."""


def holder_of(request: Request) -> Holder | None:
    """None for a job that a busy_command reports, and for a peer's request that has yet to come."""
    return None if request.payload is None else request.payload.holder
