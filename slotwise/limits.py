"""Limits that agents and controllers agree on. docs/reference/operations.md lists them all."""

import unicodedata
from typing import Final

from slotwise.errors import InputError

MAX_NAME_LENGTH: Final = 200
MAX_SERVICES: Final = 10_000
MAX_DEVICES: Final = 64
MAX_PEERS: Final = 32
"""In one list, the edge itself included. Each hears from every other, so the work is its square."""
MAX_MEMORY_ROWS: Final = 500
MAX_HOLDINGS: Final = 64
"""Of one edge, in what is shown of its group."""
MAX_CLIENTS: Final = 20_000
"""The clients whose pace an edge remembers, and the replica that each last used."""
MAX_REQUEST_ID: Final = 128
MAX_MESSAGE_BYTES: Final = 32 * 1024 * 1024
MAX_DECISIONS: Final = 50
"""In one report, and in an edge's history."""


def check_name(name: str) -> str:
    """An edge's or a service's name: any printable text of bounded length."""
    if not name or name != name.strip():
        raise InputError(f"the name {name[:40]!r} is empty, or begins or ends with a space")
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"the name {name[:40]!r}... is over {MAX_NAME_LENGTH} characters long")
    if not name.isprintable() and any(unicodedata.category(c) in ("Cc", "Cs") for c in name):
        raise InputError(f"the name {name!r} holds a control character")
    return name
