"""Which pages may call the agent."""

from collections.abc import Callable, Collection
from urllib.parse import urlsplit

from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply
from slotwise.config.values import Address

_FORM_TYPES = ("", "application/x-www-form-urlencoded", "multipart/form-data", "text/plain")


class Cors:
    def __init__(self, origins: Collection[str] | None) -> None:
        """With None, the loopback origins."""
        self._origins = origins

    def allows(self, origin: str) -> bool:
        if self._origins is not None:
            return "*" in self._origins or origin in self._origins
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        host = parts.hostname or ""
        loopback = Address(host, 0).is_loopback or host.endswith(".localhost")
        return loopback and parts.scheme in ("http", "https")

    def headers(self, head: RequestHead) -> bytes:
        """For the answer to a request that has an Origin. Raises HttpError if it must not run."""
        origin = head.text(b"origin").strip()
        if self.allows(origin):
            lines = b"Access-Control-Allow-Origin: %b\r\n" % origin.encode("latin-1")
            if "*" not in (self._origins or ()):  # or any page could use a saved password
                lines += b"Access-Control-Allow-Credentials: true\r\n"
            return lines + b"Vary: Origin\r\nAccess-Control-Expose-Headers: *, Server-Timing\r\n"
        is_app = origin.partition("://")[0] not in ("http", "https", "null")
        if is_preflight(head) or (is_foreign(head.text) and not (is_app or _was_announced(head))):
            message = f"pages from {origin[:200]} may not call this edge; add that to its `cors`"
            raise HttpError(403, "origin_not_allowed", message)
        return b"Vary: Origin\r\n"


def is_preflight(head: RequestHead) -> bool:
    return head.method == b"OPTIONS" and b"access-control-request-method" in head.fields


def preflight_reply(head: RequestHead) -> Reply:
    lines = b"Access-Control-Max-Age: 600\r\n"
    for asked, allowed in (
        (b"method", b"Methods"),
        (b"headers", b"Headers"),
        (b"private-network", b"Private-Network"),
    ):
        if value := head.fields.get(b"access-control-request-" + asked):
            lines += b"Access-Control-Allow-%b: %b\r\n" % (allowed, value)
    return Reply(204, b"", lines)


def _was_announced(head: RequestHead) -> bool:
    """It needed a preflight and still came, so it is from our own site behind a proxy."""
    kind = head.text(b"content-type").partition(";")[0].strip().lower()
    is_simple = kind in _FORM_TYPES and b"authorization" not in head.fields
    return not is_simple and b"sec-fetch-site" not in head.fields


def is_foreign(header: Callable[[bytes], str]) -> bool:
    """Whether a page of another origin may have sent it."""
    origin, site = header(b"origin").strip().lower(), header(b"sec-fetch-site")
    said = bool(origin or site) and site != "none"
    return said and not is_same_origin(header, origin.partition("://")[2])


def is_same_origin(header: Callable[[bytes], str], host: str) -> bool:
    """`host` is the page's. Browsers send Sec-Fetch-Site only over TLS and loopback."""
    if site := header(b"sec-fetch-site"):
        return site == "same-origin"
    return bool(host) and host in (header(b"host").lower(), header(b"x-forwarded-host").lower())
