"""Tells clients apart, without saying who they are."""

import secrets
from collections.abc import Iterable
from hashlib import blake2b

from edge_agent.http.exchange import Exchange

# There are few enough addresses to try them all, so the salt is secret, and is never stored.
_SALT = secrets.token_bytes(16)
MARKS = (b"authorization", b"x-api-key", b"x-forwarded-for", b"user-agent")


def client_hash(exchange: Exchange) -> str:
    """The same for as long as the agent runs, for one program at one address with one key."""
    fields = exchange.head.fields
    return hash_of([exchange.client.address, *[fields.get(name, b"") for name in MARKS]])


def hash_of(marks: Iterable[bytes]) -> str:
    return blake2b(b"\n".join(marks), digest_size=5, key=_SALT).hexdigest()
