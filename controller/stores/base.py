"""What every store does. Calls block, and may come from several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from slotwise.errors import SlotwiseError
from slotwise.wire.channels import Identity


class StoreError(SlotwiseError):
    """The store cannot be reached or written just now."""


@dataclass(frozen=True, slots=True)
class Owner:
    """An agent's stream, and the controller at which it ends."""

    controller: str
    boot_id: str
    attempt: int

    def supersedes(self, other: "Owner") -> bool:
        """Whether this is the same agent's newer stream, which means that the other is dead."""
        return self.boot_id == other.boot_id and self.attempt >= other.attempt


class TakenError(SlotwiseError):
    def __init__(self, edge: str, owner: Owner) -> None:
        super().__init__(f"another agent is connected as {edge!r}, at {owner.controller}")
        self.owner = owner


@dataclass(frozen=True, slots=True)
class Claim:
    """The sole right to push tables to an edge and to write its record."""

    edge: str
    fence: int
    """Higher than that of any earlier claim that the store remembers."""
    lease: int = 0


class Store(Protocol):
    location: str
    shared: bool
    """Other controllers may be using it, so an unclaimed record can change at any time."""

    def claim(self, edge: str, owner: Owner) -> Claim:
        """Claims an edge. Raises TakenError if it has an owner that this does not supersede."""

    def release(self, claim: Claim) -> None:
        """Ends a claim, unless it was lost. It never fails, but may take effect later."""

    def save(self, records: Sequence[tuple[Claim, bytes]], release: bool = False) -> list[Claim]:
        """Writes each record whose claim still stands, and returns the claims that do not.

        If `release`, the claims end with the write.
        """

    def load(self, edge: str) -> bytes | None: ...

    def delete(self, claim: Claim) -> bool:
        """Deletes a record. Returns whether there was one and the claim stood."""

    def names(self, after: str = "", limit: int = 0) -> list[str]:
        """The edges that have a record, in order."""

    def owners(self, first: str = "", last: str | None = None) -> dict[str, Owner]:
        """The owners of the claimed edges from `first` to `last`, inclusive."""

    def close(self) -> None: ...

    def holds(self, claim: Claim) -> bool:
        """False once a claim has ended, or may have run out. It does not block."""

    def has_claimed(self, edge: str) -> bool:
        """Whether this very store holds the edge, or is claiming it. It does not block."""
        return True

    def prepare(self, identity: Identity) -> Callable[[], None]:
        """Reads new certificates, and returns what puts them in force."""
        return lambda: None

    def problem(self) -> str | None:
        """Why edges cannot be claimed just now, if they cannot. It does not block."""
        return None
