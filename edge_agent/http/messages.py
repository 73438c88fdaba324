"""HTTP/1 messages, as far as a relay needs to know them. Everything stays in bytes."""

from typing import Final, NamedTuple

from edge_agent.http.headers import Fields

HOP_BY_HOP: Final = frozenset(
    b"connection expect keep-alive proxy-authenticate proxy-authorization proxy-connection te "
    b"transfer-encoding upgrade".split()
)
SAFE_METHODS: Final = (b"GET", b"HEAD", b"OPTIONS", b"TRACE")
CHUNKED: Final = b"Transfer-Encoding: chunked\r\n"


class RequestHead:
    __slots__ = ("fields", "keep_alive", "length", "lines", "method", "modern", "target", "upgrade")

    def __init__(
        self, method: bytes, target: bytes, modern: bool, fields: Fields, lines: bytes
    ) -> None:
        self.method, self.target, self.fields = method, target, fields
        self.modern = modern
        """HTTP/1.1, and not 1.0."""
        self.lines = lines
        """The headers that a relay passes on as they are."""
        self.length: int | None = 0
        """Of its body. None if that is chunked."""
        self.keep_alive = False
        self.upgrade = b""
        """The protocol that it asks for. All that the client sends afterwards is its body."""

    def text(self, name: bytes) -> str:
        return self.fields.get(name, b"").decode("latin-1")


class AnswerHead:
    __slots__ = ("fields", "framed", "lines", "reason", "status")

    def __init__(self, status: int, reason: bytes, fields: Fields, lines: bytes) -> None:
        self.status, self.reason, self.fields, self.lines = status, reason, fields, lines
        self.framed = True
        """The head alone tells where the body ends: it has a length, or there is none."""


class End(NamedTuple):
    trailers: bytes = b""


class Malformed(NamedTuple):
    """Nothing can be read after it."""

    why: str
    too_large: bool = False


def chunk(piece: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(piece), piece)
