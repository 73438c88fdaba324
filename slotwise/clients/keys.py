"""What an edge file's `clients` says of a named API key."""

from typing import Annotated, Final, NamedTuple

from annotated_types import Ge, Interval, MaxLen

from slotwise.limits import MAX_NAME_LENGTH


class KeySpec(NamedTuple):
    """It holds for all the clients that present a key of this name. The key itself is not here."""

    name: Annotated[str, MaxLen(MAX_NAME_LENGTH)] = ""
    weight: Annotated[float, Interval(ge=1e-6, le=1e6)] = 1.0
    max_concurrency: Annotated[int, Ge(0)] = 0
    """With 0 there is no limit."""
    services: frozenset[str] | None = None
    """With None it may use them all."""

    def may_use(self, service: str) -> bool:
        return self.services is None or service in self.services


UNNAMED: Final = KeySpec()
