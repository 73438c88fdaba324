"""Tells the operator what to set, when a client speaks another protocol than its port does."""

import logging
import math
import re
from collections.abc import Hashable
from time import monotonic

from slotwise.daemon.logs import fields

log = logging.getLogger(__name__)

TLS, GRPC, HTTP, WYOMING, OTHER = "TLS", "gRPC", "HTTP", "Wyoming", "another protocol"
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_BEGINNINGS = {
    TLS: re.compile(rb"\x16(\x03|\Z)"),
    GRPC: re.compile(rb"PRI \* HTTP/2"),
    HTTP: re.compile(rb"[\r\n]*[A-Z]{3,10} (/|\*|http|\S+ HTTP/)"),
    WYOMING: re.compile(rb'\{\s*"(type|version|data)'),
    "PostgreSQL": re.compile(rb"\0\0..(\x04\xd2\x16|\0\x03\0)", re.DOTALL),
    "Redis": re.compile(rb"\*\d+\r\n\$"),
}
ONLY_H2 = re.compile(rb"\0\x10\0.\0.(\x08grpc-exp)?\x02h2(?!\x08http/1)", re.DOTALL)
"""In a TLS hello: a list of protocols that has HTTP/2, and nothing to fall back on."""
_ADVICE = {
    TLS: "use none in the client, or set `security.tls_cert` for HTTP and gRPC",
    GRPC: "give its service `protocol: grpc`, and call that service's `listen`, or `grpc_listen`",
    HTTP: "call the edge's `listen`, or give this port's service `protocol: http`",
    WYOMING: "give its service `protocol: wyoming` and a `listen`, and call that",
}
_OTHERWISE = "give its service `protocol: tcp` and a `listen`, and call that"
_LOG_GAP = 600.0
_logged_at: dict[Hashable, float] = {}
MUTE_SECONDS = 2.0


def protocol_of(first: bytes) -> str:
    """By the first bytes of a connection."""
    return next((name for name, form in _BEGINNINGS.items() if form.match(first)), OTHER)


def tell(port: int, spoken: str, heard: str, advice: str = "") -> None:
    advice = advice or _ADVICE.get(heard, _OTHERWISE)
    line = f"a client spoke {heard} to port {port}, which speaks {spoken}; {advice}"
    tell_once((port, heard), line)


def tell_of_mute(port: int, spoken: str) -> None:
    """It is no warning, and is never repeated, since browsers open connections ahead too."""
    if (case := (port, "nothing")) not in _logged_at:
        _logged_at[case] = monotonic()
        line = "a client says nothing on port %d, which speaks %s; if it waits for a greeting, %s"
        log.info(line, port, spoken, _OTHERWISE, extra=fields(event="wrong_protocol"))


def tell_once(case: Hashable, line: str) -> None:
    """In a while, since such a client tries again and again."""
    if monotonic() > _logged_at.get(case, -math.inf) + _LOG_GAP:
        _logged_at[case] = monotonic()
        log.warning("%s", line, extra=fields(event="wrong_protocol"))
