"""What tells one client, and one request, from another."""

import re
import secrets
from collections.abc import Callable
from functools import lru_cache
from hashlib import blake2b
from itertools import count
from typing import Final

from slotwise.limits import MAX_REQUEST_ID
from slotwise.sharing.affinity import Client

SESSION_HEADERS: Final = (
    *(b"x-openwebui-user-id", b"x-openwebui-chat-id", b"x-claude-code-session-id"),
    *(b"x-user-id", b"x-session-id", b"x-conversation-id", b"x-session-affinity"),
    *(b"session-id", b"session_id", b"conversation_id", b"x-litellm-session-id"),
    *(b"helicone-user-id", b"helicone-session-id"),
    *(b"x-forwarded-user", b"remote-user", b"tailscale-user-login"),
)
"""In which apps and gateways name the user or the conversation that a request is for."""
ID_HEADER: Final = b"x-request-id"

# There are few enough addresses to try them all, so the salt is secret, and is never stored.
_SALT = secrets.token_bytes(16)
_SANE_ID = re.compile(rf"(?a)\w[\w.:/=+-]{{0,{MAX_REQUEST_ID - 1}}}")

new_id: Final[Callable[[], str]] = map("{:012x}".format, count(secrets.randbits(47))).__next__
"""Ids count up from a random one, so those of two agents or two boots seldom meet."""


@lru_cache(256)
def known_client(
    address: bytes,
    forwarded_for: bytes = b"",
    authorization: bytes = b"",
    api_key: bytes = b"",
    program: bytes = b"",
    session: bytes = b"",
    cookies: bytes = b"",
) -> Client:
    """Its hash stays the same for as long as the agent runs."""
    marks = address, forwarded_for, b" ".join(filter(None, (authorization, api_key))), program
    digest = blake2b(b"\n".join([*marks, session]), digest_size=5, key=_SALT).hexdigest()
    return Client(*marks, session, cookies, digest)


def session_in(header: Callable[[bytes], bytes | None]) -> bytes:
    return b"\n".join(filter(None, map(header, SESSION_HEADERS)))


def is_sane_id(text: str) -> bool:
    return _SANE_ID.fullmatch(text) is not None
