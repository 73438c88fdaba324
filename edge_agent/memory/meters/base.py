"""What every meter does."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from slotwise.config.values import MEGABYTE
from slotwise.errors import SlotwiseError
from slotwise.sizing.device import Reading
from slotwise.sizing.tenant import Share, Tenant

Families = Mapping[Tenant, Sequence[int]]
"""The processes of each run, as far as they are known."""


class MeterError(SlotwiseError):
    """It could not be read this time."""


class Source(Protocol):
    rest_seconds: float
    """The least time between two readings."""

    def read(self, families: Families) -> Reading:
        """Raises MeterError or OSError."""


def megabytes(amount: int) -> int:
    return round(amount / MEGABYTE)


def card_reading(used: int, total: int, own: Mapping[Tenant, int] | None = None) -> Reading:
    """From bytes. No card has a killer, so nothing on one is `firm`."""
    if not (MEGABYTE <= total < 2**45 and 0 <= used <= total):
        raise MeterError(f"{used:,} bytes in use of {total:,} cannot be right")
    shares = {
        tenant: Share(megabytes(n), megabytes(n), 0, True) for tenant, n in (own or {}).items()
    }
    return Reading(megabytes(total), megabytes(max(used - sum((own or {}).values()), 0)), shares)


def text_of(path: str) -> str:
    """Of a small file of the kernel's."""
    with open(path, "rb", buffering=0) as file:
        return file.read().decode("latin-1")
