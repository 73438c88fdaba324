"""gRPC channel settings, and the credentials that a caller presents."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Final

import grpc

from slotwise.config.text import read_bytes
from slotwise.daemon.credentials import check_tls
from slotwise.errors import InputError
from slotwise.limits import MAX_MESSAGE_BYTES

Options = list[tuple[str, Any]]

_SIZES: Final[Options] = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
]


def _keepalive(every_ms: int, timeout_ms: int) -> Options:
    return [
        ("grpc.keepalive_time_ms", every_ms),
        ("grpc.keepalive_timeout_ms", timeout_ms),
        ("grpc.http2.ping_timeout_ms", timeout_ms),
        ("grpc.http2.max_pings_without_data", 0),
    ]


RECONNECTING: Final[Options] = [
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),  # or a new channel inherits an old one's back-off
    ("grpc.enable_http_proxy", 0),
]
CROWDED: Final[Options] = [
    # Beyond these gRPC cancels calls at random, and a whole fleet may reconnect at once.
    ("grpc.server.max_pending_requests", 20_000),
    ("grpc.server.max_pending_requests_hard_limit", 30_000),
]
CLIENT_OPTIONS: Final[Options] = [
    *_SIZES,
    *_keepalive(3000, 2000),  # a frozen controller is noticed within 5 s
    *RECONNECTING,
]
SERVER_OPTIONS: Final[Options] = [
    *_SIZES,
    *_keepalive(10_000, 5000),
    ("grpc.http2.min_ping_interval_without_data_ms", 500),  # or the pings above end the stream
    ("grpc.keepalive_permit_without_calls", 1),
    *CROWDED,
    ("grpc.so_reuseport", 0),  # or a second controller shares a taken port in silence
]


@dataclass(frozen=True, slots=True)
class Identity:
    """What a caller trusts and presents. With a CA or a certificate, it speaks TLS."""

    token: str | None = field(default=None, repr=False)
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        token = (self.token or "").strip()  # as when it was read from a file, with its line end
        if not (token.isascii() and token.isprintable()):
            raise InputError("a token must be one line of printable ASCII")
        return (("authorization", f"Bearer {token}"),) if token else ()

    def tls(self) -> grpc.ChannelCredentials | None:
        if not (self.ca or self.cert or self.key):
            return None
        check_tls(self.cert, self.key, self.ca)
        files = (read_bytes(path) if path else None for path in (self.ca, self.key, self.cert))
        return grpc.ssl_channel_credentials(*files)


def open_channel(address: str, tls: grpc.ChannelCredentials | None) -> grpc.aio.Channel:
    if tls is None:
        return grpc.aio.insecure_channel(address, CLIENT_OPTIONS)
    return grpc.aio.secure_channel(address, tls, CLIENT_OPTIONS)


def reason_of(error: grpc.RpcError | grpc.aio.AioRpcError) -> str:
    """On one line, less gRPC's preamble about its addresses."""
    return " ".join((error.details() or "").rpartition("last error: ")[2].split())
