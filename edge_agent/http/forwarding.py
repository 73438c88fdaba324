"""The head that a service, an origin or a peer is sent."""

from functools import lru_cache
from typing import Protocol

from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import CHUNKED
from edge_agent.http.upstream import Upstream

_HEAD = b"%b %b%b HTTP/1.1\r\nHost: %b\r\n%b%b%b\r\n"
_FORWARDED = (b"x-forwarded-for", b"x-forwarded-proto", b"x-forwarded-host", b"x-forwarded-prefix")


class Onward(Protocol):
    target: bytes
    """The raw path and query for the server."""
    prefix: bytes
    """What routing took off the path."""


def outgoing_head(
    exchange: Exchange, route: Onward, upstream: Upstream, keep: bool, added: bytes = b""
) -> bytes:
    """If `keep`, the connection may be used again."""
    head, client, held = exchange.head, exchange.client, exchange.held
    fields = head.fields
    asked = fields.get(b"host")
    forwarded = _forwarded(
        client.address, client.secure, asked, route.prefix, *map(fields.get, _FORWARDED)
    )
    if held is not None and held.whole:
        framing = b"Content-Length: %d\r\n" % held.length()
    elif head.length is None:
        framing = CHUNKED
    else:
        framing = b"Content-Length: %d\r\n" % head.length if b"content-length" in fields else b""
    if head.upgrade:
        framing += b"Connection: Upgrade\r\nUpgrade: %b\r\n" % head.upgrade
    elif not keep:
        framing += b"Connection: close\r\n"
    host = upstream.host if upstream.own_host or not asked else asked
    return _HEAD % (
        head.method,
        upstream.path,
        route.target,
        host,
        head.lines,
        forwarded,
        added + framing,
    )


@lru_cache(64)
def _forwarded(
    address: bytes,
    secure: bool,
    asked: bytes | None,
    prefix: bytes,
    hops: bytes | None,
    outer_scheme: bytes | None,
    outer_host: bytes | None,
    outer_prefix: bytes | None,
) -> bytes:
    """The last four are from a proxy in front, which knows better what the client asked for."""
    lines = b"X-Forwarded-For: %b%b\r\n" % (hops + b", " if hops else b"", address)
    if outer_scheme is None:
        lines += b"X-Forwarded-Proto: %b\r\n" % (b"https" if secure else b"http")
    if asked and outer_host is None:
        lines += b"X-Forwarded-Host: %b\r\n" % asked
    if prefix or outer_prefix:
        lines += b"X-Forwarded-Prefix: %b%b\r\n" % (outer_prefix or b"", prefix)
    return lines
