"""Which replica each client last used. Every edge keeps this, so a client may enter at any."""

import re
from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple

from slotwise.limits import MAX_CLIENTS
from slotwise.sharing.updates import LastUsed

_OUR_COOKIE = re.compile(rb"(slotwise-[0-9a-f]{12})=([0-9a-f]{12})\b")


class Client(NamedTuple):
    """What tells one client from another, as far as its protocol shows it."""

    address: bytes
    forwarded_for: bytes = b""
    key: bytes = b""
    program: bytes = b""
    session: bytes = b""
    """The user or the conversation that its headers name."""
    cookies: bytes = b""
    hash: str = ""
    """Of all but its cookies, with a secret salt."""


class Affinity:
    def __init__(self) -> None:
        self.clients: dict[str, LastUsed] = {}
        """By a hash of the client and the service. The one least lately used is first."""
        self._unpublished: set[str] = set()

    def tag_of(self, client: str) -> str:
        last = self.clients.get(client)
        return "" if last is None else last.tag

    def set(self, client: str, tag: str, now: float) -> bool:
        """Returns whether that is a change."""
        if is_change := self.tag_of(client) != tag:
            self._unpublished.add(client)
        if is_change or tag:
            self._put(client, LastUsed(tag, now))
        return is_change

    def apply(self, clients: Mapping[str, LastUsed]) -> None:
        for client, last in clients.items():
            if (known := self.clients.get(client)) is None or known.at < last.at:
                self._put(client, last)

    def take_changes(self) -> dict[str, LastUsed]:
        changed = {client: self.clients[client] for client in sorted(self._unpublished)}
        self._unpublished.clear()
        return changed

    def _put(self, client: str, last: LastUsed) -> None:
        self.clients.pop(client, None)
        self.clients[client] = last
        if len(self.clients) > MAX_CLIENTS:
            del self.clients[oldest := next(iter(self.clients))]
            self._unpublished.discard(oldest)


class KnownClient:
    """A sticky service's client is given a cookie that names its replica, which any edge can read.

    Any other is remembered: by its own cookies, and since those change, by its key and address too.
    Peers hear only hashes of these.
    """

    def __init__(self, client: Client, service: str, table: Affinity, *, sticky: bool) -> None:
        self._service, self._table = service.encode(), table
        key, cookies = client.key, client.cookies
        address = (client.forwarded_for or client.address).partition(b",")[0]
        if client.session:  # it says more than the cookies, which a chat app's users may share
            key += b"\n" + client.session
        self.may_be_many = not (cookies or key)
        self._by_cookies = [self._hash(cookies)] if cookies and not client.session else []
        self._otherwise = [self._hash(key, address, client.program)]
        if sticky and key:
            self._otherwise.append(self._hash(key, b"", client.program))
        self._cookie = b"slotwise-" + self._hash().encode() if sticky else b""
        ours = dict(_OUR_COOKIE.findall(cookies)) if sticky else {}
        self._named = ours.get(self._cookie, b"").decode()
        marks = (*self._by_cookies, *self._otherwise)
        self.mark = marks[0]
        self.tag = self._named or next(filter(None, map(table.tag_of, marks)), "")
        """Of its replica, if it has one."""

    def _hash(self, *marks: bytes) -> str:
        return blake2b(b"\n".join([self._service, *marks]), digest_size=6).hexdigest()

    def stays_with(self, tag: str, now: float) -> bool:
        """It has a lease there. Returns whether peers must hear of that before it asks again."""
        if self._named:  # the next that comes from its address with no cookie is another client
            self._set(self._otherwise, "", now)
            return False
        return self._set(self._by_cookies + self._otherwise, tag, now) and bool(self._cookie)

    def answered(self, tag: str, now: float, *, well: bool) -> bytes:
        """Returns its cookie as NAME=VALUE, if it needs a new one."""
        if not well and tag != self.tag:  # a newcomer has nothing there to stay for
            self._set(self._by_cookies + self._otherwise, "", now)
        elif self._cookie and tag != self._named:
            return b"%b=%b" % (self._cookie, tag.encode())
        return b""

    def _set(self, marks: list[str], tag: str, now: float) -> bool:
        return sum(self._table.set(mark, tag, now) for mark in marks) > 0
