"""Which pages may call the model routes."""

from collections.abc import Collection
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
        if is_preflight(head) or _is_unannounced(head, origin):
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


def _is_unannounced(head: RequestHead, origin: str) -> bool:
    """Whether a foreign page may have sent it without a preflight.

    What needs one and still came is from an app, or from this same site behind a proxy that has
    replaced its Host.
    """
    scheme, _, host = origin.partition("://")
    if scheme not in ("http", "https", "null"):
        return False
    if site := head.text(b"sec-fetch-site"):
        return site not in ("same-origin", "none")
    if host and host in (head.text(b"host"), head.text(b"x-forwarded-host")):
        return False
    kind = head.text(b"content-type").partition(";")[0].strip().lower()
    return kind in _FORM_TYPES and b"authorization" not in head.fields
