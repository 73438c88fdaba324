"""Recognises a client, so that it can stay with its copy. Peers hear only hashes."""

import re
from hashlib import blake2b
from time import monotonic

from edge_agent.http.exchange import Exchange
from slotwise.sharing.affinity import Affinity

_COOKIE = b"Set-Cookie: %b=%b; Path=/; Max-Age=2592000; HttpOnly; SameSite=Lax\r\n"
_OURS = re.compile(rb"(slotwise-[0-9a-f]{12})=([0-9a-f]{12})\b")


class KnownClient:
    """A sticky service's client is given a cookie that names its copy, which any edge can read.

    Any other is remembered: by its own cookies, and since those change, by its key and address too.
    """

    def __init__(self, exchange: Exchange, service: str, affinity: Affinity, sticky: bool) -> None:
        fields, self._service = exchange.head.fields, service.encode()
        self._table = affinity
        cookies = fields.get(b"cookie", b"")
        key = fields.get(b"authorization", b"") + fields.get(b"x-api-key", b"")
        address = fields.get(b"x-forwarded-for", exchange.client.address).partition(b",")[0]
        self.may_be_many = not (cookies or key)
        self._by_cookies = [self._hash(cookies)] if cookies else []
        self._otherwise = [self._hash(key, address, fields.get(b"user-agent", b""))]
        if sticky and key:
            self._otherwise.append(self._hash(key, b"", fields.get(b"user-agent", b"")))
        self._cookie = b"slotwise-" + self._hash().encode() if sticky else b""
        self._named = dict(_OURS.findall(cookies)).get(self._cookie, b"").decode() if sticky else ""
        marks = (*self._by_cookies, *self._otherwise)
        self.mark = marks[0]
        self.affinity = self._named or next(filter(None, map(affinity.tag_of, marks)), "")
        """The tag of its copy, if it has one."""

    def _hash(self, *marks: bytes) -> str:
        return blake2b(b"\n".join([self._service, *marks]), digest_size=6).hexdigest()

    def stays_with(self, tag: str) -> bool:
        """It has a turn there. Returns whether peers must hear of that before it asks again."""
        if self._named:  # the next that comes from its address with no cookie is another client
            self._bind(self._otherwise, "")
            return False
        return self._bind(self._by_cookies + self._otherwise, tag) and bool(self._cookie)

    def answered(self, tag: str, well: bool) -> bytes:
        """Returns the header that gives it a cookie, if it needs a new one."""
        if not well and tag != self.affinity:  # a newcomer has nothing there to stay for
            self._bind(self._by_cookies + self._otherwise, "")
        elif self._cookie and tag != self._named:
            return _COOKIE % (self._cookie, tag.encode())
        return b""

    def _bind(self, marks: list[str], tag: str) -> bool:
        now = monotonic()
        return sum(self._table.bind(mark, tag, now) for mark in marks) > 0
