"""The head that a service, an origin or a peer is sent."""

from collections.abc import Collection, Mapping
from functools import lru_cache

from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import CHUNKED, without
from edge_agent.http.upstream import Upstream

_HEAD = b"%b %b%b HTTP/1.1\r\nHost: %b\r\n%b%b"
_KEYS = {"authorization", "x-api-key"}
# A proxy in front knows better what the client asked for.
_GIVEN = (b"host", *(b"x-forwarded-" + name for name in (b"for", b"proto", b"host", b"prefix")))


def replaced_by(headers: Collection[str]) -> set[str]:
    """The client's headers that a server's own `headers` take the place of, in lower case.

    A server that is given a key of its own never gets the client's, in either header.
    """
    names = {name.lower() for name in headers}
    return names | _KEYS if names & _KEYS else names


def outgoing_head(
    exchange: Exchange, upstream: Upstream, target: bytes, prefix: bytes, own: Mapping[str, str]
) -> bytes:
    """All but its end. `prefix` is what routing took off the path, and `own` has `headers`."""
    head, client, held = exchange.head, exchange.client, exchange.held
    fields, asked = head.fields, head.fields.get(b"host")
    forwarded = _forwarded(client.address, client.secure, prefix, *map(fields.get, _GIVEN))
    if held is not None and held.whole:
        framing = b"Content-Length: %d\r\n" % held.size
    elif head.length is None:
        framing = CHUNKED
    else:
        framing = b"Content-Length: %d\r\n" % head.length if b"content-length" in fields else b""
    if head.upgrade:
        framing += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % head.upgrade
    host = upstream.host if upstream.own_host or not asked else asked
    lines = head.lines + forwarded
    if own:
        given = {name.lower(): value.encode() for name, value in own.items() if value}
        host = given.pop("host", host)
        lines = without(lines, [name.encode() for name in replaced_by(own)])
        lines += b"".join(b"%b: %b\r\n" % (name.encode(), value) for name, value in given.items())
    return _HEAD % (head.method, upstream.path, target, host, lines, framing)


@lru_cache(64)
def _forwarded(address: bytes, secure: bool, prefix: bytes, *given: bytes | None) -> bytes:
    asked, hops, outer_scheme, outer_host, outer_prefix = given
    lines = b"X-Forwarded-For: %b%b\r\n" % (hops + b", " if hops else b"", address)
    if outer_scheme is None:
        lines += b"X-Forwarded-Proto: %b\r\n" % (b"https" if secure else b"http")
    if asked and outer_host is None:
        lines += b"X-Forwarded-Host: %b\r\n" % asked
    if prefix or outer_prefix:
        lines += b"X-Forwarded-Prefix: %b%b\r\n" % (outer_prefix or b"", prefix)
    return lines
